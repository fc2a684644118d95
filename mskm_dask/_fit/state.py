"""How far a fit has come, saved as it goes. The keys of a checkpoint are spelled out here, and must stay."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

from mskm_dask._algorithms.track import Track
from mskm_dask._store.checkpoint import Checkpoint
from mskm_dask._types import Array
from mskm_dask._types.model import Stage

_SAVE_SECONDS = 0.25  # between saves: at least this long,
_SAVE_SLOWDOWN = 20  # and this many times as long as a save


@dataclass(kw_only=True)
class Start:
    """One value of k with one seed: its finished stages, and its track through the next."""

    k: int
    key: int
    centers_given: bool | None  # whether its first centres came from outside; None in a checkpoint of 0.2.0
    track: Track | None = None
    stages: dict[str, Stage] = field(default_factory=dict)

    @property
    def last_cost(self) -> float:
        """At the end of the last finished stage."""
        history = list(self.stages.values())[-1].history
        return history[-1] if history else math.nan


class State:
    def __init__(self, starts: list[Start], checkpoint: Checkpoint | None) -> None:
        """Brings the starts to where the checkpoint has them, if it was saved before."""
        self.starts = starts
        self.resumed = False
        self._checkpoint = checkpoint
        self._next_save = 0.0
        stored = checkpoint.load() if checkpoint else None
        if stored is None:
            return
        self.resumed = True
        described, arrays = stored
        every = len(starts) // len(described["starts"])  # in 0.2.0, n_init="auto" was always one start
        for i, (start, entry) in enumerate(zip(starts[::every], described["starts"], strict=True)):
            _restore(start, i, entry, arrays)

    def save(self, *, now: bool = False) -> None:
        """Write the checkpoint. Steps can be far quicker than a write, so unless `now` this skips some."""
        began = time.monotonic()
        if self._checkpoint is None or (began < self._next_save and not now):
            return
        arrays: dict[str, Array] = {}
        for i, start in enumerate(self.starts):
            arrays |= _arrays(start, i)
        self._checkpoint.save({"starts": [_entry(start) for start in self.starts]}, arrays)
        self._next_save = began + max(_SAVE_SECONDS, _SAVE_SLOWDOWN * (time.monotonic() - began))


def _entry(start: Start) -> dict[str, Any]:
    """What JSON holds of a start."""
    entry: dict[str, Any] = {
        "stages": [stage.stored() for stage in start.stages.values()],
        "given": start.centers_given,
    }
    if start.track:
        entry["history"] = start.track.history
        entry["finished"] = start.track.finished
        entry["state"] = list(start.track.state)
    return entry


def _arrays(start: Start, i: int) -> dict[str, Array]:
    """The arrays of start number i."""
    track = start.track
    if track is None:
        return {}
    arrays = {f"state_{name}_{i}": values for name, values in track.state.items()}
    arrays[f"centers_{i}"] = track.centers
    if track.means is not None:
        arrays[f"means_{i}"] = track.means
    return arrays


def _restore(start: Start, i: int, entry: dict[str, Any], arrays: dict[str, Array]) -> None:
    start.stages = {stage["name"]: Stage.restored(stage) for stage in entry["stages"]}
    start.centers_given = entry.get("given")
    if f"centers_{i}" in arrays:
        start.track = Track(
            centers=arrays[f"centers_{i}"],
            history=entry["history"],
            finished=entry["finished"],
            means=arrays.get(f"means_{i}"),
            state={name: arrays[f"state_{name}_{i}"] for name in entry.get("state", ())},
        )
