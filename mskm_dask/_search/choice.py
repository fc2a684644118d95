"""Which search runs when."""

from mskm_dask._algorithms.track import Track
from mskm_dask._passes.points import Points
from mskm_dask._search.bulk import strategy as bulk
from mskm_dask._search.dense import strategy as dense
from mskm_dask._search.options import SearchOptions
from mskm_dask._search.paper import strategy as paper
from mskm_dask._search.sparse import strategy as sparse
from mskm_dask._search.strategy import Problem, Strategy


def search_for(problem: Problem, k: int) -> type[Strategy]:
    """The search that a fit uses for k centres."""
    if problem.options.method == "none":
        return paper.SeedingOnly
    if problem.options.method != "lookahead":
        return paper.PaperStrategy
    if sparse.suits(problem):
        return sparse.SparseStrategy
    if bulk.suits(problem, k):
        return bulk.BulkStrategy
    return dense.DenseStrategy


def refuse_if_too_large(options: SearchOptions, k: int) -> None:
    """Raise an error, before any row is read, if the method cannot cope with k centres."""
    if options.method == "exhaustive":
        paper.check_exhaustive(options, k)


def local_search(points: Points, track: Track, options: SearchOptions, key: int) -> None:
    """Improve centres outside a fit: on all the points, with no sample and no Lloyd stage."""
    if options.method == "lookahead":
        dense.local_search(points, track, options, key)
    else:
        paper.local_search(points, track, options, key)
