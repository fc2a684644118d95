"""The pass behind APX-centers: the mean of a uniform sample of the nice points, for many guesses at once."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mskm_dask._kernels import portable
from mskm_dask._passes.draws import Arrivals, chunk_earliest, merge_earliest, subkey, with_repeats
from mskm_dask._passes.index import CenterIndex
from mskm_dask._passes.points import Points
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array


def _sample_nice_points(
    temporary: CenterIndex, drawn: list[CenterIndex], radii: Array, epsilon: float, size: int, key: int, chunk: Chunk
) -> list[Arrivals]:
    """One sample for each drawn point q and radius. A nice point is neither far from q nor close to a centre."""
    to_temporary = temporary.nearest(chunk).squares
    mass = chunk.mass()
    cube = portable.power(epsilon, 3)
    samples: list[Arrivals] = []
    for q in drawn:
        to_q = q.nearest(chunk).squares
        for radius in radii:
            far = to_q > radius * radius / cube
            close = to_temporary <= cube * (radius * radius)
            samples.append(chunk_earliest(chunk, mass * ~(far | close), subkey(key, len(samples)), size))
    return samples


def _merge(size: int, parts: Sequence[list[Arrivals]]) -> list[Arrivals]:
    return [merge_earliest(size, samples) for samples in zip(*parts, strict=True)]


def nice_means(
    points: Points, temporary: Array, drawn: Array, radii: Array, epsilon: float, size: int, key: int
) -> list[Array]:
    """For each drawn point, one mean for each radius that has nice points. Weights count as repeats."""
    each_drawn = [points.index(q[None]) for q in drawn]
    on_chunk = partial(_sample_nice_points, points.index(temporary), each_drawn, radii, epsilon, size, key)
    means: list[list[Array]] = [[] for _ in drawn]
    for i, sample in enumerate(points.reduce("nice-points", on_chunk, partial(_merge, size))):
        if len(sample.rows):
            rows = with_repeats(sample.first(size), subkey(key, i), size).rows
            means[i // len(radii)].append(points.scaling.apply(rows).mean(axis=0))
    return [np.reshape(found, (-1, points.n_features)) for found in means]
