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
        while (last := stack[-1]).span < n_chunks:
            span = last.span * fan_in
            first = last.first // span * span
            if last.first + last.span < min(first + span, n_chunks) or first < stack[0].first:
                break
            count = (last.first - first) // last.span + 1
            values = [sibling.value for sibling in stack[-count:]]
            stack[-count:] = [Node(first, span, combine(values) if count > 1 else values[0])]
            del values
    return stack
