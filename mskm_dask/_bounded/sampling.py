"""Samples for the search. Nearly all their rows have weight 1, since rows of equal weight need never be split."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mskm_dask._kernels.tolls import draws
from mskm_dask._passes.points import OnChunk, Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array
from mskm_dask._types.sparse import SparseRows

_USUAL_RATE = 6  # times its share of the weight; only a row that is more sensitive gets a better chance
_CHUNK_ROWS = 2**13
_CHUNK_BYTES = 2**24


class Sample(NamedTuple):
    """Rows on the driver. Their weights add up to `total`, and each unit of it stands for `unit` in the data."""

    points: Points
    total: float
    unit: float
    complete: bool = True  # whether it has all rows


def _thinned(rate: OnChunk[Array], rate_unit: float, spacing: float, key: int, chunk: Chunk) -> tuple[Any, Array]:
    """Return a row for about each `spacing` of weight, and their weights in that unit."""
    mass = chunk.mass()
    with np.errstate(invalid="ignore", divide="ignore"):
        sensitivity = rate(chunk) * (rate_unit / _USUAL_RATE) / mass
    doublings = np.clip(np.frexp(sensitivity)[1], 0, 64)  # weights that are powers of two split into few parts
    expected = np.ldexp(mass / spacing, doublings)
    kept = np.flatnonzero(draws(key, chunk.positions(np.arange(len(mass)))) < expected)
    return chunk.rows.take(kept, axis=0), mass[kept] / spacing / np.minimum(expected[kept], 1)


def _joined(pieces: list[tuple[Any, Array]]) -> list[Chunk]:
    """Join small pieces into chunks. It empties the list as it goes, so that the rows are never held twice."""
    chunks: list[Chunk] = []
    start = 0
    pieces.reverse()
    while pieces:
        rows = []
        weights = []
        n_rows = 0
        n_bytes = 0
        while pieces and n_rows < _CHUNK_ROWS and n_bytes < _CHUNK_BYTES:
            some_rows, some_weights = pieces.pop()
            rows.append(some_rows)
            weights.append(some_weights)
            n_rows += len(some_rows)
            n_bytes += some_rows.nbytes
        if n_rows:
            joined = SparseRows.stacked(rows) if isinstance(rows[0], SparseRows) else np.concatenate(rows)
            chunks.append(Chunk(joined, np.concatenate(weights), start))
            start += n_rows
    return chunks


def thinned(rows: Sample, rate: OnChunk[Array], size: int, key: int) -> Sample:
    """Draw about `size` rows in one pass. `rate` gives sensitivities that add up to one over the data."""
    spacing = rows.total / size
    pieces = rows.points.collect("sample", partial(_thinned, rate, rows.total * rows.unit, spacing, key))
    chunks = _joined(pieces)
    total = sum(float(chunk.weights.sum()) for chunk in chunks)
    return Sample(
        points=Points.on_driver(chunks, rows.points.scaling),
        total=total,
        unit=rows.total * rows.unit / total,
        complete=False,
    )


def calibrated(sample: Sample, centers: Array, sizes: Array) -> Points:
    """Return the rows with weights such that the clusters of `centers` have the `sizes` that they have in the data.

    That takes out most of the sample's noise, for as long as most rows stay in those clusters.
    """
    points = sample.points
    labels = points.collect("labels", points.index(centers).labels)
    masses = [chunk.mass() for chunk in points.chunks]
    sampled = np.bincount(np.concatenate(labels), np.concatenate(masses), len(centers))
    factors = sizes / np.where(sampled > 0, sampled, 1)
    chunks = [
        Chunk(chunk.rows, mass * factors[some], chunk.start)
        for chunk, mass, some in zip(points.chunks, masses, labels, strict=True)
    ]
    return Points.on_driver(chunks, points.scaling)


def whole(rows: Sample) -> Sample:
    """Bring all rows to the driver."""
    chunks = rows.points.data.gather()
    n_rows = sum(len(chunk.rows) for chunk in chunks)
    mean = rows.total / n_rows
    chunks = [Chunk(chunk.rows, chunk.weights / mean, chunk.start, chunk.kept, chunk.size) for chunk in chunks]
    return Sample(points=Points.on_driver(chunks, rows.points.scaling), total=n_rows, unit=rows.unit * mean)
