"""The work that each effort does on sparse rows."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    rows_per_cluster: int  # in the sample
    added: float  # centres in a step, over k
    sweeps: int  # after adding, and once more than that after merging
    steps: int
    cheap: float  # steps × entries × k that take about a second; up to `most_steps` are made within that
    most_steps: int
    patience: int  # steps in a row without progress that end the search


EFFORTS = {
    "low": Effort(rows_per_cluster=512, added=0.3, sweeps=1, steps=1, cheap=2e7, most_steps=4, patience=1),
    "normal": Effort(rows_per_cluster=1280, added=0.5, sweeps=1, steps=1, cheap=2e8, most_steps=12, patience=3),
    "high": Effort(rows_per_cluster=8192, added=1, sweeps=3, steps=6, cheap=4e9, most_steps=40, patience=6),
}
