"""Going on from the checkpoints of releases 0.2.0 and 0.3.0."""

from collections.abc import Callable

from mskm_dask._algorithms.track import Track
from mskm_dask._fit.narrowing import Narrowing
from mskm_dask._fit.plan import Plan
from mskm_dask._fit.state import Start
from mskm_dask._passes.points import SourcePoints
from mskm_dask._passes.scan import checksum_change_if_dense
from mskm_dask._search.bulk.strategy import BulkStrategy
from mskm_dask._search.sparse.strategy import SparseStrategy
from mskm_dask._store.checkpoint import Checkpoint
from mskm_dask._types.source import MAX_FEATURES, Source

_PREFIX = "checkpoint-"
_SUFFIX = ".npz"
_LAST_SEARCH_STAGE = {"low": "refine-1", "normal": "refine-2", "high": "refine-2"}


def adopt_if_made_dense(own: Checkpoint, source: Source, narrowing: Narrowing, identity: Callable[[int], str]) -> None:
    """Copy 0.2.0's checkpoint for these sparse rows to `own`. It made them dense, so they had another checksum.

    That checksum takes rows × features to compute, so it waits until such a checkpoint is found.
    """
    if not source.sparse or source.n_features > MAX_FEATURES:
        return
    names = [name for name in own.folder.entries() if name.startswith(_PREFIX) and name.endswith(_SUFFIX)]
    if own.file.name in names:
        return
    wanted = None
    for name in names:
        other_identity = name.removeprefix(_PREFIX).removesuffix(_SUFFIX)
        stored = Checkpoint(own.folder, other_identity).load()
        if stored is None:
            continue
        described, arrays = stored
        if "given" in described["starts"][0]:  # a later release wrote it
            continue
        if wanted is None:
            change = checksum_change_if_dense(SourcePoints(source, omit=narrowing.points.omit))
            wanted = identity((narrowing.scan.checksum + change) % 2**64)
        if other_identity == wanted:
            own.save({"starts": described["starts"]}, {key: narrowing.cut(rows) for key, rows in arrays.items()})


def restart_if_search_is_new(start: Start, plan: Plan, *, centers_given: bool) -> None:
    """Let 0.2.0's centres start a search that it did not have, unless it had got as far as Lloyd."""
    if start.centers_given is not None or not isinstance(plan.strategy(start.k), BulkStrategy | SparseStrategy):
        return
    start.centers_given = centers_given or start.track is not None
    if start.track and _LAST_SEARCH_STAGE[plan.problem.effort] not in start.stages:
        start.stages = {"seed": start.stages["seed"]}
        start.track = Track(start.track.centers)


def restart_if_sweeping(start: Start) -> None:
    """Let the centres of 0.3.0's search for many centres start today's, which cannot use the rest of its state."""
    track = start.track
    if track is None or "cuts" not in track.state:
        return
    if track.finished:
        track.state = {}
        return
    start.centers_given = bool(track.state["known"])  # its cost was measured, so its centres are worth keeping
    start.track = Track(track.centers)
