"""Checkpoints that release 0.2.0 wrote for sparse rows. It made them dense, so it knew them by another checksum."""

from collections.abc import Callable

from mskm_dask._fit.narrowing import Narrowing
from mskm_dask._passes.scan import checksum_change_if_dense
from mskm_dask._runtime.points import SourcePoints
from mskm_dask._store.checkpoint import Checkpoint
from mskm_dask._types.source import MAX_FEATURES, Source


def carry_over(own: Checkpoint, source: Source, narrowing: Narrowing, identity: Callable[[int], str]) -> None:
    """Copy such a checkpoint to `own`. Its checksum takes rows × features, so it waits until one is found."""
    if not source.sparse or source.n_features > MAX_FEATURES:
        return
    prefix, suffix = "checkpoint-", ".npz"
    names = [name for name in own.folder.entries() if name.startswith(prefix) and name.endswith(suffix)]
    if own.file.name in names:
        return
    wanted = None
    for name in names:
        stored = Checkpoint(own.folder, name := name[len(prefix) : -len(suffix)]).load()
        if stored is None or "given" in stored[0]["starts"][0]:
            continue
        if wanted is None:
            change = checksum_change_if_dense(SourcePoints(source, omit=narrowing.points.omit))
            wanted = identity((narrowing.scan.checksum + change) % 2**64)
        if name == wanted:
            own.save({"starts": stored[0]["starts"]}, {key: narrowing.cut(rows) for key, rows in stored[1].items()})
