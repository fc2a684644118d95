"""Word vectors as GloVe, word2vec and fastText write them: on each line a word and its numbers, and no quoting."""

import functools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mskm_dask._errors import InputError, option
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables import numbers
from mskm_dask._read.tables.lines import Block, read_blocks, read_head
from mskm_dask._read.tables.table import Batch, Request, Table
from mskm_dask._types import Array
from mskm_dask._types.names import default_names
from mskm_dask._types.source import check_width

_COUNTS = re.compile(rb"(\d{1,12}) (\d{1,9}) ?\n")  # of the words and of the numbers of each
_LINE = re.compile(rb"([^ \t]+)(?: [-+]?[\d.]++(?:[eE][-+]?\d+)?){2,}+ ?")


def confirms(head: bytes, options: ReadOptions) -> bool:
    """Such lines are also delimited text, and give the same columns that way. Here any character can be a word."""
    if options.delimiter not in (None, " ", "whitespace") or options.decimal == ",":
        return False
    counts = _COUNTS.match(head)
    lines = [line for line in head[counts.end() if counts else 0 :].splitlines()[:20] if line.strip()]
    found = [match for line in lines if (match := _LINE.fullmatch(line))]
    widths = {len(match[0].split()) - 1 for match in found}
    if not lines or not _LINE.fullmatch(lines[0]) or len(widths) > 1 or 10 * len(found) < 9 * len(lines):
        return False
    if counts:
        return widths == {int(counts[2])}
    words = sum(not numbers.is_number(word := match[1].decode()) and not re.fullmatch('".+"', word) for match in found)
    return 2 * words > len(found) and not options.header and b"." in lines[0].partition(b" ")[2]


class Words(Table):
    """Column 0 is the word."""

    named = False

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file, self.name, self.options = file, file.name, options
        head = read_head(file, options, 2, quotes=False)
        counts = _COUNTS.match(head.text)
        self.count = int(counts[1]) if counts else None
        self.width = int(counts[2]) if counts else len(head.text.strip().partition(b"\n")[0].split()) - 1
        self.first_line = head.line + bool(counts)
        check_width(self.width, self.name)
        if not self.width:
            raise InputError(f"{self.name}, line {head.line} is not a word followed by numbers.")
        self.names, self.unfit = default_names(self.width + 1), {0: "the words"}

    def _place(self, lines: Array, row: int) -> str:
        return f"{self.name}, line {lines[row]}"

    def _batch(self, block: Block, request: Request) -> Batch:
        texts = pc.ascii_trim_whitespace(pa.array(block.text.split(b"\n"), pa.large_string()))
        lines = block.line + np.arange(len(texts))
        cells = pc.ascii_split_whitespace(texts, max_splits=self.width, reverse=True)  # a word may have spaces
        counts = np.asarray(pc.list_value_length(cells)) - 1
        comment = np.asarray(pc.match_substring_regex(texts, r"^(#|%|//)[^0-9]*$"))
        used = (lines >= self.first_line) & np.asarray(pc.not_equal(texts, "")) & ~comment
        cells, lines, counts = cells.filter(used), lines[used], counts[used]
        place, words = functools.partial(self._place, lines), pc.list_element(cells, 0)
        longer = np.asarray(pc.match_substring_regex(words, r"\s[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?$"))
        if len(odd := np.flatnonzero((counts != self.width) | longer)):
            found = "more" if longer[odd[0]] else counts[odd[0]]
            raise InputError(f"{place(odd[0])} has {found} numbers where {self.width} are expected.")
        flat = pc.list_slice(cells, 1).flatten()
        values = numbers.plain_numbers(flat, "the vector", lambda at: place(at // self.width), self.options)
        table = values.reshape(-1, self.width).T
        columns = [table[j - 1] if j else numbers.to_numbers(words, "x0", place, self.options) for j in request.columns]
        return Batch(columns, None if request.id is None else pc.list_element(cells, request.id), place)

    def batches(self, request: Request) -> Iterator[Batch]:
        rows = 0
        for block in read_blocks(self.file, self.options, quotes=False):
            batch = self._batch(block, request)
            rows += len(batch.columns[0])
            yield batch
        if self.count not in (None, rows):
            raise InputError(
                f"{self.name} has {rows:,} words where its first line says {self.count:,}. If it was cut short on "
                f"purpose, use {option('skip_rows', 1)}."
            )


read = Words
