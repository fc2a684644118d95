"""New clusters for sparse rows: on the axes of single features, and at rows that are drawn by D².

Most of what a cluster of short texts saves is in one term. Rows drawn at random seldom hit the best terms.
"""

import numpy as np

from mskm_dask._kernels import portable, sparse_columns
from mskm_dask._search.sparse.clustering import Clustering
from mskm_dask._search.sparse.sample import SparseSample
from mskm_dask._types import Array

_AXIS_SHARE = 0.9  # of the new clusters, at most


def no_clusters(sample: SparseSample) -> Clustering:
    """The rows before any has a cluster."""
    return Clustering(sample, np.full(len(sample.rows), -1), _about_origin(sample))


def with_clusters_added(clusters: Clustering, count: int, key: int, *, on_axes: bool = True) -> Clustering:
    """Up to `count` more clusters. A sweep has yet to bring them most of their rows."""
    sample = clusters.sample
    labels = clusters.labels.copy()
    costs = sample.weights * clusters.prices
    costs[(np.bincount(labels + 1)[labels + 1] == 1) & (labels >= 0)] = 0  # such a row is a centre already
    n_added = 0
    if on_axes:
        axes = _axes(clusters, costs, count)
        on_an_axis = axes >= 0
        labels[on_an_axis] = clusters.k + axes[on_an_axis]
        costs[on_an_axis] = 0
        n_added = int(np.count_nonzero(np.bincount(axes[on_an_axis])))
    drawn = _draw(costs, count - n_added, key)
    labels[drawn] = clusters.k + count + np.arange(len(drawn))
    if labels.max() < 0:  # all rows are at the origin
        labels[:] = 0
    return Clustering(sample, labels, clusters.prices)


def refilled(clusters: Clustering, k: int, key: int) -> Clustering:
    """k clusters, if there are enough distinct rows. A new cluster may have taken all rows of an old one."""
    before = 0
    while before < clusters.k < k:
        before = clusters.k
        clusters.forget_sums()
        clusters = with_clusters_added(clusters, k - before, key + before, on_axes=False)
        clusters.sweep(1)
    return clusters


def _about_origin(sample: SparseSample) -> Array:
    """Each row's squared distance from the origin of the axes, which in the large columns is the median."""
    if not sample.large.shape[1]:
        return sample.lengths
    return np.asarray(sample.lengths + portable.row_squares(sample.large - np.median(sample.large, axis=0)))


def _axes(clusters: Clustering, costs: Array, count: int) -> Array:
    """For each row, the number of the axis whose new centre it joins, or −1. Those that gain most get one."""
    sample = clusters.sample
    margins = _about_origin(sample) - clusters.prices
    places = np.zeros(sample.rows.shape[1])
    gains = np.zeros(sample.rows.shape[1])

    def try_axes(first: int, stop: int) -> None:
        sparse_columns.try_axes(sample.columns, sample.weights, margins, sample.unit, first, stop, (places, gains))

    sample.over_columns(try_axes)
    far = costs > gains.max()  # each such row gains more from a centre of its own than any axis does
    n_axes = min(int(_AXIS_SHARE * count), count - int(far.sum()), int((gains > 0).sum()))
    choices = np.full(len(sample.rows), -1, np.int32)
    sparse_columns.take_axes(sample.columns, sample.weights, margins, _least(-gains, n_axes), places, choices)
    choices[far] = -1
    return choices


def _draw(rates: Array, count: int, key: int) -> Array:
    """Up to `count` distinct rows, each with a chance in proportion to its rate."""
    candidates = np.flatnonzero(rates > 0)
    times = portable.exponential(np.random.default_rng(key), len(candidates)) / rates[candidates]
    return np.asarray(candidates[_least(times, min(count, len(candidates)))])


def _least(values: Array, count: int) -> Array:
    """The places of the `count` least values, in order of those."""
    if count <= 0:
        return np.empty(0, np.int64)
    places = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return places[np.argsort(values[places], kind="stable")[:count]]
