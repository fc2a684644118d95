"""How much work the search does."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Effort:
    rows_per_cluster: int  # in the sample
    visits_per_cluster: int  # rows that are visited, for each centre
    fewest_epochs: float  # visits to each row of the sample,
    most_epochs: float  # which bind first
    peak: float  # the most centres, over k
    recall: float  # the share of rows that must find their nearest centre,
    probe_limit: float  # if that takes no more groups than this times the square root of their number
    shortlist: int  # its length
    sweeps: int  # of Hartigan's rule, each time the clusters settle
    min_gain: float  # the share of the cost that swaps must gain once the clusters have settled
    cheap: float  # visits × features that take so little time that they are made in any case
    lloyd_steps: int  # on all rows, if the sample is less than those


EFFORTS = {
    "low": Effort(
        rows_per_cluster=288,
        visits_per_cluster=170,
        fewest_epochs=1,
        most_epochs=2,
        peak=1.2,
        recall=0.95,
        probe_limit=2,
        shortlist=4,
        sweeps=1,
        min_gain=1e-2,
        cheap=2e7,
        lloyd_steps=0,
    ),
    "normal": Effort(
        rows_per_cluster=288,
        visits_per_cluster=450,
        fewest_epochs=1.5,
        most_epochs=2.6,
        peak=1.5,
        recall=0.988,
        probe_limit=4,
        shortlist=8,
        sweeps=6,
        min_gain=2e-3,
        cheap=1e8,
        lloyd_steps=2,
    ),
    "high": Effort(
        rows_per_cluster=512,
        visits_per_cluster=2000,
        fewest_epochs=4,
        most_epochs=14,
        peak=2,
        recall=0.996,
        probe_limit=8,
        shortlist=12,
        sweeps=12,
        min_gain=1e-4,
        cheap=6e8,
        lloyd_steps=6,
    ),
}
