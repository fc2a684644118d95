"""Online k-means in float32: each row pulls its nearest centre a small step towards itself."""

from typing import Any

import numpy as np

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._kernels.nearest import centred_octet
from mskm_dask._kernels.simd import (
    TILE32,
    fma,
    if_less,
    like,
    load,
    load8,
    mul,
    narrow_to,
    opaque,
    prefetch,
    root,
    store,
    sub,
    total,
)
from mskm_dask._kernels.tiles import add_square, minimum, scratch, tile_filler
from mskm_dask._types import Array

BATCH = 64  # rows that see the same centres: a whole number of tiles on any processor
_AHEAD = 8  # rows that are being fetched


@kernel
def gather_rows(rows: Array, frame: Array, first: int, stride: int, places: Array, out: Array) -> None:
    """Map every `stride`th row from `first` on by `frame`, and store each at its own of the `places` in `out`."""
    d = rows.shape[1]
    width = out.shape[1]
    for r in range(len(places)):
        i = first + r * stride
        coming = (i + _AHEAD * stride) * d
        j = 0
        while j < width:
            prefetch(rows, coming + j)
            store(out, places[r] * width + j, narrow_to(out, centred_octet(rows, frame, i, j)))
            j = opaque(j + 8)
        prefetch(rows, coming + d - 1)


@inline
def _plain_octet(rows: Array, _: Any, i: int, j: int) -> Any:
    return load8(rows, i * rows.shape[1] + j)


_fill_plain = tile_filler(_plain_octet, TILE32)


@inline
def _keep_nearest(squares: Any, center: int, best: Any, label: Any) -> Any:
    return minimum(squares, best), if_less(squares, best, like(best, center), label)


@inline
def _nearest(tile: Array, centers: Array, d: int, at: int, found: Array) -> None:
    """Store a tile's distances from their nearest centres at `found[at]`, and their labels a batch further on."""
    label = like(load(tile, 0), 0)
    best = like(label, np.inf)
    for c in range(0, len(centers), 4):
        s0 = s1 = s2 = s3 = like(label, 0)
        j = 0
        while j < d:
            x = load(tile, j * TILE32)
            s0 = add_square(x, like(x, centers[c, np.uint64(j)]), s0)
            s1 = add_square(x, like(x, centers[c + 1, np.uint64(j)]), s1)
            s2 = add_square(x, like(x, centers[c + 2, np.uint64(j)]), s2)
            s3 = add_square(x, like(x, centers[c + 3, np.uint64(j)]), s3)
            j = opaque(j + 1)
        best, label = _keep_nearest(s0, c, best, label)
        best, label = _keep_nearest(s1, c + 1, best, label)
        best, label = _keep_nearest(s2, c + 2, best, label)
        best, label = _keep_nearest(s3, c + 3, best, label)
    store(found, at, root(best))
    store(found, BATCH + at, label)


@inline
def _move(centers: Array, c: int, rows: Array, i: int, share: float, unit: bool) -> None:
    """Move a centre a share of the way to a row."""
    width = centers.shape[1]
    squares = like(load8(centers, 0), 0)
    j = 0
    while j < width:
        center = load8(centers, c * width + j)
        center = fma(sub(load8(rows, i * width + j), center), like(center, share), center)
        store(centers, c * width + j, center)
        squares = fma(center, center, squares)
        j = opaque(j + 8)
    if unit:
        factor = like(squares, 1 / np.sqrt(total(squares)))
        for j in range(c * width, (c + 1) * width, 8):
            store(centers, j, mul(load8(centers, j), factor))


@kernel
def pull_centers(rows: Array, shares: Array, d: int, longest: Array, unit: bool, centers: Array) -> None:
    """Let each row in turn move its nearest centre its share of the way, but no farther than that centre's `longest`.

    There are whole batches of rows, and a multiple of four centres. Both are padded beyond their `d` features.
    """
    tile = scratch(rows.shape[1] * TILE32, np.float32)
    found = scratch(2 * BATCH, np.float32)
    for first in range(0, len(rows), BATCH):
        for at in range(0, BATCH, TILE32):
            _fill_plain(rows, rows, first + at, tile)
            _nearest(tile, centers, d, at, found)
        for r in range(BATCH):
            distance = found[r]
            c = int(found[BATCH + r])
            share = shares[np.uint64(first + r)]
            if share * distance > longest[np.uint64(c)]:
                share = longest[np.uint64(c)] / distance
            if share > 0:  # and so the distance is finite
                _move(centers, c, rows, first + r, share, unit)
