"""Text files as blocks of whole lines in UTF-8, whatever their encoding and line ends."""

import codecs
from collections.abc import Iterator
from typing import NamedTuple

from mskm_dask._errors import InputError, option
from mskm_dask._read.errors import Empty
from mskm_dask._read.files import File
from mskm_dask._read.options import ReadOptions
from mskm_dask._read.tables.quoting import ANY_SEPARATOR, whole_records, without_long_texts

_MAX_LINE_BYTES = 16 * 2**20
BLOCK_BYTES = 8 * 2**20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Block(NamedTuple):
    text: bytes
    line: int  # of its first line, from 1
    guessed: bool = False  # whether it was not UTF-8, and was taken for Windows-1252

    def numbered(self) -> Iterator[tuple[int, str]]:
        return enumerate(self.text.decode().split("\n"), self.line)


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 3 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _utf8_pieces(file: File, encoding: str | None, size: int) -> Iterator[bytes]:
    with file.open() as stream:
        piece, done = stream.read(max(size, 200)), 0
        encoding = marked_encoding(piece) or encoding
        try:
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            while piece:
                yield decoder.decode(piece).encode() if decoder else piece
                piece, done = stream.read(size), done + len(piece)
            if decoder:
                decoder.decode(b"", final=True)
        except LookupError:
            raise InputError(f"encoding: {encoding!r} is not a known encoding.") from None
        except UnicodeDecodeError as error:
            raise InputError(
                f"{file.name} is not valid {encoding} near byte {done + error.start}. "
                f"Name its encoding, such as {option('encoding', 'cp1252')}."
            ) from None


def _block(file: File, text: bytes, line: int) -> Block:
    if (at := text.find(b"\0")) >= 0:
        line += text.count(b"\n", 0, at)
        raise InputError(f"{file.name}, line {line}: a zero byte. This is not text, nor another known format.")
    try:
        if not text.isascii():
            text.decode()
    except UnicodeDecodeError:
        return Block(text.decode("cp1252", "replace").encode(), line, guessed=True)
    return Block(text, line)


def read_blocks(
    file: File, options: ReadOptions, size: int | None = None, *, quotes: bool = True, separators: str = ANY_SEPARATOR
) -> Iterator[Block]:
    """Blocks of about `size` bytes, with LF line ends, starting after `skip_rows` lines.

    With `quotes`, no block ends inside a quoted text, which is one that starts after one of the `separators`.
    """
    rest, line = b"", 1
    searched = 0  # the length of a text in which no record ended
    for piece in _utf8_pieces(file, options.encoding, size or BLOCK_BYTES):
        text, held = rest + piece, b""
        if b"\r" in text:
            if text.endswith(b"\r"):  # its LF may be in the next piece
                text, held = text[:-1], b"\r"
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if len(text) > _MAX_LINE_BYTES and text.find(b"\n", 0, _MAX_LINE_BYTES) < 0:
            raise InputError(f"{file.name}, line {line} is longer than the limit of {_MAX_LINE_BYTES:,} bytes.")
        if line <= options.skip_rows:
            *skipped, text = text.split(b"\n", options.skip_rows - line + 1)
            line += len(skipped)
        cut = 0
        if quotes and len(text) >= min(2 * searched, _MAX_LINE_BYTES):  # or a long text is searched for each piece
            cut = whole_records(text, separators)
            searched = 0 if cut else len(text)
        if not cut and (len(text) > _MAX_LINE_BYTES or not quotes):
            cut = text.rfind(b"\n") + 1
            searched = 0
        text, rest = text[:cut], text[cut:] + held
        if text:
            yield _block(file, text, line)
            line += text.count(b"\n")
    if (rest := rest.rstrip(b"\r\x1a")) and line > options.skip_rows:
        yield _block(file, rest.removesuffix(b"\n") + b"\n", line)


def read_head(file: File, options: ReadOptions, lines: int = 50, *, quotes: bool = True) -> Block:
    """The start of a file: about 64 KiB, or more if that has too few lines."""
    head = None
    for block in read_blocks(file, options, 2**16, quotes=quotes):
        head = Block(head.text + block.text, head.line, head.guessed or block.guessed) if head else block
        counted = without_long_texts(head.text) if quotes else head.text
        if counted.count(b"\n") >= lines or len(head.text) > 4 * 2**20:
            break
    if head is None or not head.text.strip():
        raise Empty(f"{file.name} is empty: it has 0 rows.")
    return head
