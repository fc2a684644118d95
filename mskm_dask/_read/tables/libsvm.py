"""LIBSVM text, parsed by scikit-learn a block at a time."""

import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from mskm_dask._errors import InputError, option
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.lines import Block, read_blocks
from mskm_dask._read.tables.table import BATCH_VALUES, Batch, Request, Table
from mskm_dask._types.source import LABEL, MAX_FEATURES, MAX_SPARSE_FEATURES, stays_sparse
from mskm_dask._types.sparse import SparseRows

_SPACED_LABELS = re.compile(rb"(?m)^[-+.\d]+(?:, [-+.\d]+)+(?=\s)")


def _parse(text: bytes) -> tuple[Any, Any]:
    """The features and the labels. A row with several labels, or with none, has the label NaN."""
    from sklearn.datasets import load_svmlight_file

    try:
        matrix, labels = load_svmlight_file(io.BytesIO(text), zero_based=True)
    except ValueError:
        text = _SPACED_LABELS.sub(lambda labels: labels[0].replace(b" ", b""), text)
        matrix, lists = load_svmlight_file(io.BytesIO(text), zero_based=True, multilabel=True)
        labels = np.array([some[0] if len(some) == 1 else np.nan for some in lists])
    if matrix.shape[1] > MAX_SPARSE_FEATURES:
        raise ValueError(f"the index {matrix.shape[1] - 1} is past the limit of {MAX_SPARSE_FEATURES:,} features")
    return matrix, labels


def _data_lines(block: Block) -> list[tuple[int, str]]:
    """The lines that hold rows, without their comments."""
    lines = ((number, line.partition("#")[0].strip()) for number, line in block.numbered())
    return [(number, line) for number, line in lines if line]


def _exact(text: str) -> str:
    """A number as an id, without going through a float: +1 and 1.0 are both 1."""
    whole = re.fullmatch(r"([-+]?\d{1,100})(\.0*)?", text)
    return str(int(whole[1])) if whole else text


class Libsvm(Table):
    """Column 0 is the label. A feature is named after its index: f1, f2, …

    Past the limit on dense features, indices are hashes, which get no names: column 1 then stands for them all.
    """

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.name, self.options = file, file.name, options
        self.unfit = {0: LABEL}
        self.first, self.last = 1, 0
        self.n_rows = self.entries = 0
        for _, matrix, _ in self._parsed():  # only the whole file tells how wide it is
            self.n_rows, self.entries = self.n_rows + matrix.shape[0], self.entries + matrix.nnz
            if matrix.nnz:
                self.first = min(self.first, matrix.indices.min())
                self.last = max(self.last, matrix.indices.max())
        asked = [
            int(c[1:])
            for c in options.match or options.columns or ()
            if isinstance(c, str) and re.fullmatch(r"f\d{1,5}", c)
        ]
        asked += [0, options.fitted_width - 1] if options.fitted_width > MAX_FEATURES else []
        self.widen(min([self.first, *asked]), max([self.last, *asked]))

    def align(self, tables: Sequence[Table]) -> None:
        sparse = [table for table in tables if isinstance(table, Libsvm)]
        first, last = min(table.first for table in sparse), max(table.last for table in sparse)
        for table in sparse:
            table.widen(first, last)

    def widen(self, first: int, last: int) -> None:
        """Indices that a file never names are zero."""
        self.named = last + 1 - first <= MAX_FEATURES
        self.first, self.last = int(first) * self.named, int(last)
        features = (f"f{index}" for index in range(self.first, self.last + 1)) if self.named else ["features"]
        self.names = ["label", *features]
        self.sparse = stays_sparse(self.entries, (self.n_rows, self.last + 1 - self.first))

    def _parsed(self) -> Iterator[tuple[Block, Any, Any]]:
        for block in read_blocks(self.file, self.options, quotes=False):
            try:
                yield block, *_parse(block.text)
            except (ValueError, OverflowError):
                raise self._blame(block.text.split(b"\n"), block.line) from None

    def _blame(self, lines: list[bytes], first: int) -> InputError:
        """Bisect to the first bad line."""
        cause = ""
        while True:
            half = max(1, len(lines) // 2)
            try:
                _parse(b"\n".join(lines[:half]))
                lines, first = lines[half:], first + half
            except OverflowError:
                lines, cause = lines[:half], f"an index is past the limit of {MAX_SPARSE_FEATURES:,} features"
            except ValueError as error:
                lines, cause = lines[:half], str(error)
            else:
                continue
            if half == 1:
                if first == 1 and re.fullmatch(rb"\d+ \d+( \d+)?\s*", lines[0]):
                    cause = f"it seems to give the file's shape. Pass over it with {option('skip_rows', 1)}."
                return InputError(f"{self.name}, line {first} cannot be read as LIBSVM (label index:value …): {cause}")

    def _place(self, block: Block, start: int, row: int) -> str:
        return f"{self.name}, line {_data_lines(block)[start + row][0]}"

    def _ids(self, block: Block, column: int | None) -> Any:
        """A column as it is written. Several labels stay together, as in 0,3."""
        if column is None:
            return None
        if column == 0:
            pattern, absent = re.compile(r"^((?:[^\s:,]++, ?)*+[^\s:]++)(?!:)"), ""
        else:
            pattern, absent = re.compile(rf"(?:^|\s)0*{self.first + column - 1}:(\S+)"), "0"
        found = (pattern.search(line) for _, line in _data_lines(block))
        return pa.array([_exact(cell[1]) if cell else absent for cell in found], pa.string())

    def _sparse_rows(self, matrix: Any, labels: Any, request: Request) -> SparseRows:
        label = scipy.sparse.csr_array(labels[:, None])
        if self.named:
            return SparseRows.of(scipy.sparse.hstack([label, matrix[:, self.first :]], "csr")[:, request.columns])
        most_columns = 1 + (self.options.weight_column is not None)
        if request.columns[0] != 1 or request.id == 1 or len(request.columns) > most_columns:
            raise InputError(f"{self.name} has over {MAX_FEATURES:,} features, so they can only be used all together.")
        return SparseRows.of(scipy.sparse.hstack([matrix, label][: len(request.columns)], "csr"))

    def batches(self, request: Request) -> Iterator[Batch]:
        step = max(1, BATCH_VALUES // len(self.names))
        for block, matrix, labels in self._parsed():
            if 0 in request.columns and np.isnan(labels).any():
                place = self._place(block, 0, int(np.isnan(labels).argmax()))
                raise InputError(f"{place} has several labels or none, so the label cannot be a feature or a weight.")
            matrix.resize((len(labels), self.last + 1))
            ids = self._ids(block, request.id)
            if self.sparse:
                yield Batch([], ids, partial(self._place, block, 0), self._sparse_rows(matrix, labels, request))
                continue
            for at in range(0, len(labels), step):
                rows = slice(at, at + step)
                dense = np.column_stack([labels[rows], matrix[rows, self.first :].toarray()])
                some_ids = None if ids is None else ids[rows]
                yield Batch(dense[:, request.columns].T, some_ids, partial(self._place, block, at))


read = Libsvm
