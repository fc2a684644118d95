"""Ids in the two types that are stored: integers, or text that keeps any other value exactly."""

import math
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mskm_dask._types import Array

TEXT_IDS = np.dtypes.StringDType()


def _text(value: Any) -> str:
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, float | np.floating):  # most often whole numbers that a missing one turned to floats
        return (
            "" if math.isnan(value) else str(int(value) if value.is_integer() and abs(float(value)) < 2**64 else value)
        )
    if isinstance(value, bytes):
        text = value.decode(errors="replace")
        return text if text.isprintable() and "\ufffd" not in text else f"0x{value.hex()}"
    return str(value.tolist() if isinstance(value, np.ndarray) else value).encode(errors="backslashreplace").decode()


def _from_objects(values: list[Any]) -> Array:
    if values and all(isinstance(value, int | np.integer) and not isinstance(value, bool) for value in values):
        low, high = min(map(int, values)), max(map(int, values))
        if low >= -(2**63) and high < (2**63 if low < 0 else 2**64):
            return np.array(list(map(int, values)), np.int64 if high < 2**63 else np.uint64)
    return np.array(list(map(_text, values)), TEXT_IDS)


def undictionaried(cells: Any) -> Any:
    """Arrow cannot take from views of text, which polars has in its dictionaries."""
    kind = cells.type
    values = pa.large_string() if kind.value_type == pa.string_view() else kind.value_type
    return cells.cast(pa.dictionary(kind.index_type, values)).cast(values)


def _from_arrow(ids: Any) -> Array:
    kind = ids.type
    if pa.types.is_dictionary(kind):
        return _from_arrow(undictionaried(ids))
    if pa.types.is_run_end_encoded(kind):
        return _from_arrow(pc.run_end_decode(ids))
    if pa.types.is_integer(kind) and not ids.null_count:
        return np.asarray(ids).astype(np.uint64 if kind == pa.uint64() else np.int64)
    if pa.types.is_floating(kind):
        return _from_objects(list(ids.to_numpy(zero_copy_only=False))).astype(TEXT_IDS)
    if pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType) or "binary" in str(kind):
        values = ids.to_pylist()
        is_uuid = getattr(kind, "extension_name", "") == "arrow.uuid"
        return np.array(
            [_text(uuid.UUID(bytes=v) if is_uuid and isinstance(v, bytes) else v) for v in values], TEXT_IDS
        )
    return np.asarray(ids.cast(pa.large_string()).fill_null("").to_numpy(zero_copy_only=False), TEXT_IDS)


def id_values(ids: Any) -> Array:
    """Integers stay integers if none is missing. All else becomes text, and a missing id empty text."""
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return _from_arrow(ids)
    if isinstance(ids, list) or ids.dtype.kind not in "biuMmUT" or np.ma.is_masked(ids):
        return _from_objects(ids if isinstance(ids, list) else [None if v is np.ma.masked else v for v in ids])
    if ids.dtype.kind in "UT":
        return np.asarray(ids, TEXT_IDS)
    return _from_arrow(pa.array(np.asarray(ids, ids.dtype.newbyteorder("="))))


def _may_be_rounded(ids: Any) -> bool:
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        if pa.types.is_string(ids.type):  # such as 1.23457E+18, as spreadsheets write long numbers
            return bool(pc.any(pc.match_substring_regex(ids, r"^-?[0-9]\.[0-9]+[eE]\+[1-9][0-9]$")).as_py())
        return pa.types.is_floating(ids.type) and _may_be_rounded(ids.to_numpy(zero_copy_only=False))
    if isinstance(ids, list) or ids.dtype.kind == "O":
        ids = np.array([value for value in ids if isinstance(value, float)])
    if ids.dtype.kind != "f":
        return False
    sizes = np.abs(np.asarray(ids))
    return bool((sizes[np.isfinite(sizes)] >= 2.0 ** (np.finfo(sizes.dtype).nmant + 1)).any())


def rounding_warnings(ids: Any, column: str) -> list[str]:
    """Warn of ids that came as floats, and are too large for those to hold every whole number."""
    if not _may_be_rounded(ids):
        return []
    return [
        f"The ids in column {column!r} are floats of a size at which digits are lost, so they may have been rounded "
        "before they came here. Keep them as text, or as integers that may be missing, such as pandas' Int64."
    ]


def common_id_dtype(dtypes: Iterable[np.dtype[Any]]) -> np.dtype[Any]:
    """For ids that come in several lots."""
    kinds = set(dtypes)
    return kinds.pop() if len(kinds) == 1 else TEXT_IDS
