"""MatrixMarket, as coordinates or as an array."""

import io
import re
from collections.abc import Iterator

import numpy as np

from mskm_dask._errors import InputError
from mskm_dask._read.files import File
from mskm_dask._read.memory.arrays import check_integers, choose_columns
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.sparse.triplets import Triplets, Unordered
from mskm_dask._read.tables.lines import Block, read_blocks
from mskm_dask._types import Array
from mskm_dask._types.source import Source

_BANNER = re.compile(
    r"(?i)%+ ?MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|(?:unsigned-)?integer|pattern)\s+"
    r"(general|symmetric|skew-symmetric|hermitian)"
)


def _numbered(block: Block) -> Iterator[tuple[int, str]]:
    return ((number, line) for number, line in block.numbered() if line.partition("%")[0].strip())


class MatrixMarket:
    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.name, self.options = file, file.name, options
        lines = (entry for block in read_blocks(file, options, 2**16, quotes=False) for entry in block.numbered())
        lines = ((number, line.strip()) for number, line in lines if line.strip())
        number, line = next(lines, (1, ""))
        if not (banner := _BANNER.fullmatch(line)):
            raise InputError(
                f"{self.name}, line {number}: {line[:80]!r} is not the banner of a real MatrixMarket matrix."
            )
        layout, field, self.symmetry = map(str.lower, banner.groups())
        self.listed = layout == "coordinate"
        self.size_line, line = next((entry for entry in lines if not entry[1].startswith("%")), (number, ""))
        words, wanted = line.split(), "rows, columns and entries" if self.listed else "rows and columns"
        if len(words) != 2 + self.listed or not all(word.isdecimal() and len(word) < 19 for word in words):
            raise InputError(
                f"{self.name}, line {self.size_line}: expected the numbers of {wanted}, not {line[:60]!r}."
            )
        n, d, *count = map(int, words)
        if self.symmetry != "general" and n != d:
            raise InputError(f"{self.name} is {self.symmetry}, but has {n:,} rows and {d:,} columns.")
        self.skew = self.symmetry == "skew-symmetric"
        stored = n * d if self.symmetry == "general" else n * (n + 1 - 2 * self.skew) // 2
        self.shape, self.count = (n, d), count[0] if count else stored
        self.dtype = np.dtype(np.int64 if "integer" in field else np.float64)
        indices = [("row", np.int64), ("column", np.int64)] * self.listed
        self.record = np.dtype(indices + [("value", self.dtype)] * (field != "pattern" or not self.listed))

    def _parse(self, text: str) -> Array:
        return np.loadtxt(io.StringIO(text), self.record, comments="%", ndmin=1)

    def _records(self, block: Block) -> Array:
        try:
            return self._parse(block.text.decode())
        except ValueError:
            lines = list(_numbered(block))
        while len(lines) > 1:
            try:
                self._parse("\n".join(line for _, line in lines[: len(lines) // 2]))
                lines = lines[len(lines) // 2 :]
            except ValueError:
                lines = lines[: len(lines) // 2]
        expected = ", ".join(self.record.names or ())
        raise InputError(f"{self.name}, line {lines[0][0]}: expected {expected}, not {lines[0][1][:60]!r}.")

    def _places(self, block: Block, records: Array, done: int) -> tuple[Array, Array]:
        n, d = self.shape
        if self.listed:
            rows, columns = records["row"] - 1, records["column"] - 1
            if (bad := (rows < 0) | (rows >= n) | (columns < 0) | (columns >= d)).any():
                number, line = list(_numbered(block))[bad.argmax()]
                raise InputError(
                    f"{self.name}, line {number}: {line[:60]!r} is outside the matrix, which has rows 1 to {n:,} "
                    f"and columns 1 to {d:,}."
                )
            return rows, columns
        at = done + np.arange(len(records))
        if self.symmetry == "general":
            return at % n, at // n
        starts = np.concatenate([[0], np.cumsum(n - self.skew - np.arange(n - 1))])
        columns = np.searchsorted(starts, at, "right") - 1
        return columns + self.skew + at - starts[columns], columns

    def triplets(self) -> Triplets:
        done = 0
        for block in read_blocks(self.file, self.options, quotes=False):
            if (skipped := self.size_line + 1 - block.line) > 0:
                block = Block(b"".join(block.text.split(b"\n", skipped)[skipped:]), self.size_line + 1)
            if not re.search(rb"(?m)^\s*[^%\s]", block.text):
                continue
            records = self._records(block)
            if done + len(records) > self.count:
                number = list(_numbered(block))[self.count - done][0]
                raise InputError(
                    f"{self.name}, line {number}: there are more than the {self.count:,} entries declared."
                )
            rows, columns = self._places(block, records, done)
            values = records["value"] if "value" in (self.record.names or ()) else np.ones(len(records))
            check_integers(values, self.name)
            yield rows, columns, values
            if self.symmetry != "general":
                mirrored = rows != columns
                yield columns[mirrored], rows[mirrored], values[mirrored] * (1 - 2 * self.skew)
            done += len(records)
        if done < self.count:
            raise InputError(f"{self.name} is cut short: it has {done:,} of its {self.count:,} entries.")

    def _transposed(self) -> Triplets:
        return ((columns, rows, values) for rows, columns, values in self.triplets())

    def converted(self, *, transposed: bool = False) -> Source:
        """The matrix, from its row store in the cache."""
        if transposed:
            matrix = Unordered(self.file, self.shape[::-1], self.dtype, self.count, self._transposed, part="transposed")
        else:
            matrix = Unordered(self.file, self.shape, self.dtype, self.count, self.triplets)
        return matrix.converted(self.options)


def read(file: File, options: ReadOptions) -> Source:
    return choose_columns(MatrixMarket(file, options).converted(), options)
