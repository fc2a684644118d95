"""Lazy partitions as Dask arrays whose rows, weights and ids stay together.

Labels and ids are computed in different passes. So if a partition may give other rows, or another order, each time that
it is computed, as after a merge, it is computed once and kept.
"""

import dataclasses
import hashlib
import os
import pickle
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import dask.config
import numpy as np
from dask.base import compute, get_scheduler
from dask.delayed import delayed
from distributed import Client

from mskm_dask._errors import InputError
from mskm_dask._read.options import ReadOptions
from mskm_dask._store.ids import common_id_dtype, id_values
from mskm_dask._store.sliceable import UNSEEN
from mskm_dask._types import Array
from mskm_dask._types.source import Source, common_dtype


class Piece(NamedTuple):
    rows: Array
    weights: Array | None
    ids: Array | None


class _Facts(NamedTuple):
    """What a piece was like when it was first computed."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    weighted: bool
    id_dtype: np.dtype[Any] | None
    digest: str | None


def _digest(ids: Array | None) -> str | None:
    if ids is None:
        return None
    return hashlib.sha256("\0".join(ids.tolist()).encode() if ids.dtype.kind == "T" else ids.tobytes()).hexdigest()


def _facts(piece: Piece) -> _Facts:
    id_dtype = None if piece.ids is None else piece.ids.dtype
    return _Facts(piece.rows.shape, piece.rows.dtype, piece.weights is not None, id_dtype, _digest(piece.ids))


def _take(piece: Piece, facts: _Facts, field: int, dtype: np.dtype[Any]) -> Array:
    if piece.rows.shape != facts.shape or _digest(piece.ids) != facts.digest:
        raise InputError(
            "A partition of X has other rows, or another order, than when it was opened: its source has changed, or it "
            "was computed again after a worker was lost. Write it to Parquet, and fit that."
        )
    values: Any = piece[field]
    return values.astype(dtype, copy=False)  # type: ignore[no-any-return]


class _Folder:
    """A temporary folder of this process, which goes when no task needs it any more."""

    def __init__(self, options: ReadOptions) -> None:
        parent = options.cache_dir or dask.config.get("temporary-directory", None)
        if parent:
            os.makedirs(parent := os.path.expanduser(parent), exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="mskm-", dir=parent)).absolute()
        weakref.finalize(self, _remove, self.path, os.getpid())

    def save(self, piece: Piece, number: int) -> _Facts:
        with (self.path / str(number)).open("wb") as file:
            pickle.dump(piece, file, pickle.HIGHEST_PROTOCOL)
        return _facts(piece)

    def load(self, number: int) -> Piece:
        try:
            piece: Piece = pickle.loads((self.path / str(number)).read_bytes())
        except FileNotFoundError:
            raise InputError(UNSEEN.format(f"The temporary copy of X in {self.path}")) from None
        return piece


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        shutil.rmtree(path, ignore_errors=True)


def from_pieces(pieces: Sequence[Any], options: ReadOptions, *, keep: bool) -> tuple[Any, Any, Any]:
    """The rows, the weights and the ids of delayed pieces, after one pass. A cluster keeps them on its workers."""
    client = getattr(get_scheduler(), "__self__", None)
    if keep and not isinstance(client, Client):
        folder = _Folder(options)
        facts = compute(*(delayed(folder.save)(piece, i) for i, piece in enumerate(pieces)))
        pieces = [delayed(folder.load)(i) for i in range(len(pieces))]
    else:
        pieces = client.persist(list(pieces)) if keep and isinstance(client, Client) else pieces
        facts = compute(*map(delayed(_facts), pieces))
    filled = [found for found in facts if found.shape[0]] or facts

    def gathered(field: int, dtype: Any, *trailing: int) -> Any:
        meta = np.empty((0,) * (1 + len(trailing)), dtype)
        takes = [
            delayed(partial(_take, facts=f, field=field, dtype=meta.dtype))(p)
            for p, f in zip(pieces, facts, strict=True)
        ]
        blocks = [da.from_delayed(t, (f.shape[0], *trailing), meta=meta) for t, f in zip(takes, facts, strict=True)]
        return da.concatenate(blocks)

    return (
        gathered(0, common_dtype(found.dtype for found in filled), facts[0].shape[1]),
        gathered(1, np.float64) if facts[0].weighted else None,
        None if facts[0].id_dtype is None else gathered(2, common_id_dtype(found.id_dtype for found in filled)),
    )


def _piece(rows: Array, weights: Array | None, ids: Array) -> Piece:
    return Piece(rows, weights, id_values(ids))


def in_fixed_order(source: Source, options: ReadOptions) -> Source:
    """For a Dask array with a column of ids. Nothing tells how it was made."""
    if not isinstance(source.rows, da.Array):
        return source
    arrays = (source.rows.rechunk({1: -1}), source.weights, source.ids)
    blocks = [
        [None] * source.rows.numblocks[0] if a is None else a.to_delayed(optimize_graph=False).ravel() for a in arrays
    ]
    rows, weights, ids = from_pieces([delayed(_piece)(*one) for one in zip(*blocks, strict=True)], options, keep=True)
    return dataclasses.replace(source, rows=rows, weights=weights, ids=ids)
