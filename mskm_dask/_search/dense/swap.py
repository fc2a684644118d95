"""One swap among dense centres: add some towards rows drawn by D², run Lloyd, merge back, and run Lloyd again."""

from dataclasses import dataclass, field, replace

import numpy as np

from mskm_dask._algorithms.lloyd import Rule
from mskm_dask._kernels import portable
from mskm_dask._kernels.merges import merge_cheapest
from mskm_dask._kernels.tiles import padded
from mskm_dask._passes.assignment import Clusters
from mskm_dask._passes.draws import subkey
from mskm_dask._search.dense.efforts import MOMENTUM
from mskm_dask._search.dense.passes import Draws, ExactPasses, Survey
from mskm_dask._types import Array

_DRAWS_PER_CENTER = 3
_SECOND_SPLIT = 0.3  # of what the first split of a cluster gains
_TOWARDS_ROW = 0.3  # of the way from a centre to a drawn row; at the row itself, a centre often keeps that row alone
_SPREAD = (1, 2, 3, 5)  # iterations, drawn at random, for new centres to find their place before any is removed


@dataclass
class DenseSwap:
    """`centers` start as those of the survey. They and `clusters` follow the swap through its four phases."""

    centers: Array
    survey: Survey
    size: int  # p
    noise: float  # of the logarithms of the weights that price merges, so that the swap does not lead straight back
    give_up_above: float  # a cost that the swap must have a hope of beating
    passes: ExactPasses
    rule: Rule
    deadline: float
    key: int
    clusters: Clusters = field(init=False)
    labels: Array | None = field(init=False)

    def add_centers(self) -> None:
        """Draw several rows for each new centre, and go towards those that split the costliest clusters."""
        costs = self.survey.clusters.costs
        rows, labels = _distinct(self.survey.draw(self.key, _DRAWS_PER_CENTER * self.size))
        promise = _SECOND_SPLIT * costs[labels]
        first_of_cluster = np.unique(labels, return_index=True)[1]
        promise[first_of_cluster] = costs[labels[first_of_cluster]]
        chosen = np.argsort(-promise, kind="stable")[: self.size]
        parents = self.centers[labels[chosen]]
        added = parents + _TOWARDS_ROW * (rows[chosen] - parents)
        self.centers = np.concatenate([self.centers, added])

    def spread(self) -> None:
        iterations = _SPREAD[subkey(self.key, "spread") % len(_SPREAD)]
        self._run_lloyd(Rule(max_iter=iterations, momentum=MOMENTUM))

    def merge_back(self) -> None:
        """Merge by Ward's formula. Unlike a plain removal, a merge foresees that the neighbour moves in."""
        weights = self.clusters.weights.copy()
        means = padded(self.centers + self.clusters.residuals[:] / np.maximum(weights, 1e-300)[:, None])
        if self.noise:
            rng = np.random.default_rng(subkey(self.key, "jitter"))
            weights *= portable.exp(self.noise * portable.normal(rng, len(weights)))
        alive = np.ones(len(means), bool)
        merge_cheapest(means, weights, len(means) - len(self.survey.clusters.weights), alive)
        self.centers = means[alive, : self.centers.shape[1]]

    def settle(self) -> None:
        self._run_lloyd(replace(self.rule, rival=self.give_up_above))
        self.labels = self.passes.labels(self.centers)

    def _run_lloyd(self, rule: Rule) -> None:
        self.passes.restart()
        self.centers, self.clusters = self.passes.lloyd(self.centers, rule, self.deadline)


def _distinct(draws: Draws) -> Draws:
    """The draws without repeats, which would be centres without rows."""
    first = {row.tobytes(): i for i, row in reversed(list(enumerate(draws.rows)))}
    kept = sorted(first.values())
    return Draws(rows=draws.rows[kept], labels=draws.labels[kept])
