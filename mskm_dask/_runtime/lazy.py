"""Results by row that are computed later, when the source may no longer be what it was."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xxhash
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import Task

from mskm_dask._errors import InputError
from mskm_dask._runtime.chunk import Chunk
from mskm_dask._types import Array


def digest(chunk: Chunk) -> int:
    found = xxhash.xxh3_64(chunk.kept.data)
    rows = chunk.rows
    for values in (rows.indptr, rows.indices, rows.data) if chunk.sparse else (rows,):
        found.update(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return found.intdigest()


def by_row(work: Callable[[Chunk], Array], name: str, digests: Sequence[int] | None, chunks: Iterable[Chunk]) -> Array:
    """Given `digests`, only of the rows that were fitted."""
    advice = "Fit it again, or use predict for the labels of what it holds now."
    parts = []
    try:
        for i, chunk in enumerate(chunks):
            if digests is not None and digest(chunk) != digests[i]:
                raise InputError(f"Rows {chunk.start:,} to {chunk.start + chunk.size - 1:,} differ.")
            parts.append(work(chunk))
    except InputError as error:
        if digests is None or " cannot be " in str(error):
            raise
        raise InputError(f"{name} has changed since the fit. {error} {advice}") from None
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _refuse() -> None:
    raise InputError(
        "The data was persisted on a Dask client that is now closed, or was cancelled there. Compute or save lazy "
        "results while it is there, or call predict on the data once it is loaded again."
    )


class OnPersisted(MaterializedLayer):
    """Tasks on persisted data. It keeps that data on the cluster, and says so if it is gone."""

    def __init__(self, tasks: dict[Any, Any], futures: list[Any]) -> None:
        super().__init__(tasks)
        self._futures = futures

    def _gone(self) -> bool:
        return any(future.client.status in ("closing", "closed") or future.cancelled() for future in self._futures)

    def __iter__(self) -> Iterator[Any]:
        if self._gone():
            _refuse()
        return iter(self.mapping)

    def __reduce__(self) -> tuple[Any, ...]:
        """For another client, the error must come from the tasks."""
        return MaterializedLayer, ({key: Task(key, _refuse) for key in self.mapping} if self._gone() else self.mapping,)
