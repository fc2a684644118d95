"""How far a fit has come, saved as it goes."""

import dataclasses
import time
from dataclasses import dataclass, field

from mskm_dask._algorithms.track import Track
from mskm_dask._store.checkpoint import Checkpoint
from mskm_dask._types.model import Stage

_SAVE_SECONDS, _SAVE_SLOWDOWN = 0.25, 20  # between saves: at least this long, and this many times a save


@dataclass
class Start:
    """One value of k with one seed: its finished stages, and its track through the next."""

    k: int
    key: int
    track: Track | None = None
    stages: dict[str, Stage] = field(default_factory=dict)
    given: bool | None = False  # whether its first centres came from outside; None in a checkpoint of 0.2.0


class State:
    def __init__(self, starts: list[Start], checkpoint: Checkpoint | None) -> None:
        self.starts, self._checkpoint, self._next_save = starts, checkpoint, 0.0
        stored = checkpoint.load() if checkpoint else None
        self.resumed = stored is not None
        if stored is not None:
            state, arrays = stored
            every = len(starts) // len(state["starts"])  # in 0.2.0, n_init="auto" was always one start
            for i, (start, saved) in enumerate(zip(starts[::every], state["starts"], strict=True)):
                start.stages = {stage["name"]: Stage(**stage) for stage in saved["stages"]}
                start.given = saved.get("given")
                if f"centers_{i}" in arrays:
                    start.track = Track(
                        arrays[f"centers_{i}"], saved["history"], saved["finished"], arrays.get(f"means_{i}")
                    )
                    start.track.state = {name: arrays[f"state_{name}_{i}"] for name in saved.get("state", ())}

    def save(self, *, now: bool = False) -> None:
        """Steps can be far quicker than a write, so unless `now` this skips some."""
        began = time.monotonic()
        if self._checkpoint is None or (began < self._next_save and not now):
            return
        starts, arrays = list[dict[str, object]](), dict[str, object]()
        for i, start in enumerate(self.starts):
            starts.append(
                {"stages": [dataclasses.asdict(stage) for stage in start.stages.values()], "given": start.given}
            )
            if track := start.track:
                starts[-1] |= {"history": track.history, "finished": track.finished, "state": list(track.state)}
                arrays |= {f"state_{name}_{i}": values for name, values in track.state.items()}
                arrays |= {f"centers_{i}": track.centers} | ({} if track.means is None else {f"means_{i}": track.means})
        self._checkpoint.save({"starts": starts}, arrays)
        self._next_save = began + max(_SAVE_SECONDS, _SAVE_SLOWDOWN * (time.monotonic() - began))
