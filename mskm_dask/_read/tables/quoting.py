"""Where the quoted texts of delimited text start and end. They may be long, and may span lines."""

import re

from mskm_dask._read.tables.numbers import is_vector

ANY_SEPARATOR = ",;|\t "
_CONTENT = rb'(?:[^"]++|"")*+'
_QUOTED_CELL = re.compile(rb'(?<![^,;|\t\n])"(' + _CONTENT + rb')(?:"(?=[,;|\t\r\n])|(?P<cut>\Z))')
_LONG_TEXT = 200  # bytes


def whole_records(text: bytes, separators: str) -> int:
    """The length of the part of the text that ends at a line end outside quotes."""
    end = text.rfind(b"\n") + 1
    if b'"' not in text or text.count(b'"', 0, end) % 2 == 0:
        return end
    # A quote opens a text only at the start of a cell. Elsewhere it is a character, such as an inch mark.
    marks = re.escape(separators.encode())
    cell = rb'(?: *+"%b"|(?! *"))[^%b\n]*+' % (_CONTENT, marks)
    records = re.match(rb"(?:%b(?:[%b]%b)*+\n)*+" % (cell, marks, cell), text)
    assert records
    return records.end()


def _shortened(cell: re.Match[bytes]) -> bytes:
    content = cell[1]
    if cell["cut"] is not None:
        return b'"text"\n' if content.count(b"\n") > 1 else cell[0]
    is_short = len(content) < _LONG_TEXT and b"\n" not in content
    if is_short or is_vector(content.decode(errors="replace")):
        return cell[0]
    return b'"text"'


def without_long_texts(head: bytes) -> bytes:
    """The start of a file with one word for each long quoted text, whose lines say nothing of the file's layout."""
    return _QUOTED_CELL.sub(_shortened, head)
