"""Rows that lie in parts of files, one part after another, and that workers read in place."""

import bisect
import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._types import Array


class Part(ABC):
    """Consecutive rows of one file. It travels to workers, so it is small."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    first_row = 0  # in its file

    @abstractmethod
    def read(self, start: int, stop: int) -> Array:
        """Some rows, in memory of their own. Missing integers are masked."""

    def place(self, row: int) -> str:
        """Say where a row is, for a message."""
        return f"{self.name}, row {self.first_row + row} (counting from 0)"


class SequentialPart(Part):
    """A part that can be decoded only from its start, such as a row group of Parquet."""

    @abstractmethod
    def batches(self) -> Iterator[Array]:
        """All rows, a few at a time."""

    def read(self, start: int, stop: int) -> Array:
        return Window([(self, start, stop)], self.dtype, ()).read()


class Cursor:
    """Where the decoding of a sequential part was left.

    It saves time and no more: once used or sent elsewhere, it is at the start again.
    """

    def __init__(self, *state: tuple[int, list[Array], Iterator[Array]]) -> None:
        self._state = list(state)  # the next row, what is decoded from there on, and the decoder

    def __reduce__(self) -> tuple[Any, ...]:
        return Cursor, ()

    def take(self, part: SequentialPart, start: int, stop: int) -> Generator[Array, None, "Cursor"]:
        """Yield some rows in pieces, and return where that leaves the part."""
        try:
            at, ready, batches = self._state.pop()
        except IndexError:
            at = 0
            ready = []
            batches = part.batches()
        for batch in itertools.chain(ready, batches):
            yield batch[max(0, start - at) : max(0, stop - at)]
            at += len(batch)
            if stop <= at and stop < part.shape[0]:  # else on to the end, where a decoder checks its sums
                return Cursor((stop, [batch[len(batch) - (at - stop) :]], batches))
        if at != part.shape[0]:
            raise InputError(f"{part.name} is damaged or has changed: {at:,} rows where {part.shape[0]:,} were.")
        return Cursor()


@dataclass(frozen=True)
class Window:
    """Some rows of a stack, with only the parts that hold them."""

    spans: list[tuple[Part, int, int]]
    dtype: np.dtype[Any]
    steps: tuple[Callable[[Array], Array], ...]

    @property
    def resumes(self) -> bool:
        """Whether it starts inside a sequential part, where the window before it ends."""
        part, start, _ = self.spans[0]
        return isinstance(part, SequentialPart) and start > 0

    @property
    def pauses(self) -> bool:
        """Whether it ends inside a sequential part."""
        part, _, stop = self.spans[-1]
        return isinstance(part, SequentialPart) and stop < part.shape[0]

    def read(self) -> Array:
        """Return the rows, with any sequential part decoded from its start."""
        return self.read_on(None)[0]

    def read_on(self, before: tuple[Array, Cursor] | None) -> tuple[Array, Cursor]:
        """Return the rows, and where they leave the decoder. `before` is the same for the window before."""
        cursor = before[1] if before else Cursor()
        first, start, stop = self.spans[0]

        def pieces() -> Iterator[Array]:
            nonlocal cursor
            for part, start, stop in self.spans:
                if isinstance(part, SequentialPart):
                    cursor = yield from cursor.take(part, start, stop)
                else:
                    yield part.read(start, stop)

        if len(self.spans) == 1 and not isinstance(first, SequentialPart):
            rows = first.read(start, stop).astype(self.dtype, copy=False)
        else:
            n_rows = sum(high - low for _, low, high in self.spans)
            rows = np.empty((n_rows, *first.shape[1:]), self.dtype)
            at = 0
            for piece in pieces():  # each is copied at once, so that a decoder can use its memory again
                if np.ma.is_masked(piece):
                    rows = np.ma.asarray(rows)
                rows[at : at + len(piece)] = piece
                at += len(piece)
        for step in self.steps:
            rows = step(rows)
        return rows, cursor

    def place(self, row: int) -> str:
        for part, start, stop in self.spans:
            if row < stop - start:
                return part.place(start + row)
            row -= stop - start
        raise IndexError(row)


class Stacked:
    """Parts as one array that can be sliced by rows."""

    def __init__(self, parts: Sequence[Part], dtype: Any) -> None:
        self.parts = [part for part in parts if part.shape[0]]
        self._edges = list(itertools.accumulate((part.shape[0] for part in self.parts), initial=0))
        self._steps: tuple[Callable[[Array], Array], ...] = ()
        self.shape = (self._edges[-1], *parts[0].shape[1:])
        self.dtype = self._stored_dtype = np.dtype(dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def then(self, step: Callable[[Array], Array]) -> Self:
        """The same rows, each changed by a function as it is read."""
        changed = copy.copy(self)
        sample = step(np.empty((0, *self.shape[1:]), self.dtype))
        changed._steps = (*self._steps, step)
        changed.shape = (self.shape[0], *sample.shape[1:])
        changed.dtype = sample.dtype
        return changed

    def window(self, start: int, stop: int) -> Window:
        """Return the window of some rows."""
        edges = self._edges
        inside = range(bisect.bisect_right(edges, start) - 1, bisect.bisect_left(edges, stop))
        spans = [(self.parts[i], max(start - edges[i], 0), min(stop, edges[i + 1]) - edges[i]) for i in inside]
        return Window(spans, self._stored_dtype, self._steps)

    def in_order(self, rows: int) -> Iterator[Array]:
        """All rows, so many at a time, with each sequential part decoded once."""
        read = None
        for start in range(0, self.shape[0], rows):
            read = self.window(start, min(start + rows, self.shape[0])).read_on(read)
            yield read[0]

    def __getitem__(self, index: Any) -> Any:
        rows, *others = index if isinstance(index, tuple) else (index,)
        span = range(self.shape[0])[rows]
        if isinstance(span, int):
            return self.window(span, span + 1).read()[(0, *others)]
        if not span:
            return np.empty((0, *self.shape[1:]), self.dtype)[(slice(None), *others)]
        low, high = sorted((span[0], span[-1]))
        return self.window(low, high + 1).read()[(slice(None, None, span.step), *others)]
