"""Combining the results of chunks in a tree whose shape depends on their number and size alone.

Floating-point sums depend on their order. A task may hold any run of chunks, and combines only whole
subtrees, so tasks can be sized for the cluster at hand without changing a bit of the result.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple


class Node(NamedTuple):
    """The result of the chunks from `first` on, up to `span` of them."""

    first: int
    span: int
    value: Any


def collapse(
    combine: Callable[[Sequence[Any]], Any], n_chunks: int, nodes: Iterable[Node], fan_in: int = 4
) -> list[Node]:
    """Replace siblings by their parent, as soon as all are there. The nodes are adjacent and in order."""
    stack: list[Node] = []
    for node in nodes:
        stack.append(node)
        del node  # results may be large, so none outlives its place on the stack
        while count := _siblings_on_top(stack, n_chunks, fan_in):
            stack[-count:] = [_parent(combine, stack[-count:], fan_in)]
    return stack


def _siblings_on_top(stack: list[Node], n_chunks: int, fan_in: int) -> int:
    """Return how many children the last node's parent has, or 0 if it has no parent or some are not on the stack."""
    last = stack[-1]
    if last.span >= n_chunks:
        return 0
    parent_span = last.span * fan_in
    parent_first = last.first // parent_span * parent_span
    more_to_come = last.first + last.span < min(parent_first + parent_span, n_chunks)
    if more_to_come or parent_first < stack[0].first:
        return 0
    return (last.first - parent_first) // last.span + 1


def _parent(combine: Callable[[Sequence[Any]], Any], siblings: list[Node], fan_in: int) -> Node:
    """Combine all children of a node."""
    eldest = siblings[0]
    value = eldest.value
    if len(siblings) > 1:
        value = combine([sibling.value for sibling in siblings])
    return Node(first=eldest.first, span=eldest.span * fan_in, value=value)
