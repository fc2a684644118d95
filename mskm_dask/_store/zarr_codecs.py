"""Decoding a zarr chunk on the caller's thread, and if possible straight into its place among the rows."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numcodecs
import numpy as np
from numcodecs.compat import ensure_contiguous_ndarray

from mskm_dask._types import Array

# The codecs of format 3 from bytes to bytes, as numcodecs makes them. Decoding needs none of their options.
_BYTE_CODECS: dict[str, dict[str, Any]] = {
    "zstd": {"id": "zstd"},
    "blosc": {"id": "blosc"},
    "gzip": {"id": "gzip"},
    "crc32c": {"id": "crc32c", "location": "end"},
}
_BLOSC_HEADER = struct.Struct("<4xI4xI")  # the decoded and the stored size
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def _as_bytes(content: Any) -> Array:
    """Return any buffer as an array of bytes, without a copy."""
    return np.frombuffer(ensure_contiguous_ndarray(content), np.uint8)


def blosc_size(content: Array) -> int:
    """Return the decoded size of a Blosc frame. Refuse one that is cut short: Blosc would read on past its end."""
    if len(content) < _BLOSC_HEADER.size:
        raise ValueError(f"it has only {len(content)} bytes")
    decoded, stored = _BLOSC_HEADER.unpack_from(content.data)
    if stored > len(content):
        raise ValueError(f"it has {len(content):,} bytes, and its header says {stored:,}")
    return int(decoded)


def _zstd_size(content: Array) -> int | None:
    """Return the decoded size of the first Zstandard frame, if its header has it (RFC 8878, section 3.1.1.1)."""
    header = content[:18].tobytes()
    if len(header) < 18 or not header.startswith(_ZSTD_MAGIC):
        return None
    flags = header[4]
    single_segment = flags >> 5 & 1
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]  # after the window's size and the dictionary's id
    length = (single_segment, 2, 4, 8)[flags >> 6]
    if length == 0:
        return None
    size = int.from_bytes(header[start : start + length], "little")
    return size + 256 if length == 2 else size


def _declared_size(codec: Any, content: Array) -> int | None:
    """Return the size that content says it has once decoded, if its codec can decode into a given buffer."""
    if codec.codec_id == "blosc":
        return blosc_size(content)
    if codec.codec_id == "zstd":
        return _zstd_size(content)
    return None


@dataclass(frozen=True)
class Decoder:
    """Turns stored bytes into an array. `codecs` are those of numcodecs, in the order of decoding."""

    codecs: Sequence[Any]
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Literal["C", "F"] = "C"

    @staticmethod
    def of(codecs: Sequence[Mapping[str, Any]], dtype: np.dtype[Any], shape: tuple[int, ...]) -> "Decoder | None":
        """Return the decoder for codecs as the metadata of format 3 lists them, or None if one is not known here."""
        serializer, *others = codecs
        if serializer["name"] != "bytes" or any(codec["name"] not in _BYTE_CODECS for codec in others):
            return None
        big_endian = serializer.get("configuration", {}).get("endian") == "big"
        return Decoder(
            codecs=[numcodecs.get_codec(_BYTE_CODECS[codec["name"]]) for codec in reversed(others)],
            dtype=dtype.newbyteorder(">" if big_endian else "<"),
            shape=shape,
        )

    @property
    def can_fill_a_buffer(self) -> bool:
        """Whether the last codec can write to memory that it is given."""
        return bool(self.codecs) and self.codecs[-1].codec_id in ("blosc", "zstd")

    def __call__(self, content: Any, out: Array | None = None) -> Array:
        """Return the chunk: in `out`, which has its shape, if that saves a copy, and else in memory of its own."""
        for position, codec in enumerate(self.codecs, start=1):
            content = _as_bytes(content)
            size = _declared_size(codec, content)
            # Neither codec notices if it fills only part of a buffer, so the sizes must agree beforehand.
            if out is not None and position == len(self.codecs) and self._suits(out) and size == out.nbytes:
                codec.decode(content, out.reshape(-1).view(np.uint8))
                return out
            content = codec.decode(content)
        return _as_bytes(content).view(self.dtype).reshape(self.shape, order=self.order)

    def _suits(self, out: Array) -> bool:
        """Tell whether an array has the same layout in memory as a decoded chunk."""
        return self.order == "C" and out.flags.c_contiguous and out.dtype == self.dtype
