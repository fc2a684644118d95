"""The regions in which two clusterings of the same rows can be compared apart from all others."""

from mskm_dask._kernels.jit import inline, kernel
from mskm_dask._types import Array


@inline
def _root(regions: Array, cluster: int) -> int:
    while regions[cluster] != cluster:
        regions[cluster] = regions[regions[cluster]]
        cluster = regions[cluster]
    return cluster


@kernel
def join_regions(labels: Array, other_labels: Array, regions: Array) -> None:
    """Put clusters that share a row in one region, in place: a union-find forest, which it leaves flat.

    `regions` has the lowest cluster of each cluster's region. The other clustering's clusters are its second half.
    """
    k = len(regions) // 2
    for i in range(len(labels)):
        a = regions[labels[i]]
        b = regions[k + other_labels[i]]
        if a != b:
            a = _root(regions, labels[i])
            b = _root(regions, k + other_labels[i])
            regions[max(a, b)] = min(a, b)
            regions[labels[i]] = min(a, b)
            regions[k + other_labels[i]] = min(a, b)
    for cluster in range(len(regions)):
        regions[cluster] = regions[regions[cluster]]
