"""Digests of chunks, by which a result that is computed later notices that the data has changed since the fit."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import xxhash

from mskm_dask._runtime.chunk import Chunk

T = TypeVar("T")


def digest(chunk: Chunk) -> int:
    """Hash the rows of a chunk, and which of them were left out."""
    arrays = [chunk.rows]
    if chunk.sparse:
        arrays = [chunk.rows.indptr, chunk.rows.indices, chunk.rows.data]
    hashed = xxhash.xxh3_64(chunk.kept.data)
    for values in arrays:
        hashed.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return hashed.intdigest()


def with_digest(on_chunk: Callable[[Chunk], T], chunk: Chunk) -> tuple[T, list[int]]:
    """Return a chunk's result, and its digest in a list."""
    return on_chunk(chunk), [digest(chunk)]


def combine_with_digests(
    combine: Callable[[Sequence[T]], T], parts: Sequence[tuple[T, list[int]]]
) -> tuple[T, list[int]]:
    """Combine the results of `with_digest`, and join their lists of digests."""
    results, digests = zip(*parts, strict=True)
    return combine(results), list(itertools.chain(*digests))
