"""Clusters, each cut in two halves, and the many swaps that can be judged from those at once.

A swap merges two clusters and splits a third into its halves. Both are priced by Ward's formula from centres and
masses alone, and swaps that share no cluster do not affect each other.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from mskm_dask._algorithms.seeding import thin
from mskm_dask._kernels.moves import COST, WEIGHT
from mskm_dask._passes.draws import Arrivals
from mskm_dask._passes.nearby import Nearby
from mskm_dask._types import Array

_ROUNDS, _PATIENCE = 24, 1.25  # a merge may be this much dearer than one that lost its partner, and still go first


def squares(rows: Array) -> Array:
    result: Array = np.einsum("ij,ij->i", rows, rows)
    return result


def _ratio(a: Array, b: Array) -> Array:
    result: Array = a / np.maximum(b, 1e-300)
    return result


class Masses(NamedTuple):
    """Centres, and how hard each is to move: its weight, or on the unit sphere the length of its rows' sum."""

    centers: Array
    masses: Array

    @classmethod
    def of_means(cls, means: Array, weights: Array, unit: bool) -> Self:
        if not unit:
            return cls(means, weights)
        lengths = np.maximum(np.sqrt(squares(means)), 1e-18)
        return cls(means / lengths[:, None], weights * lengths)

    def take(self, index: Array) -> Self:
        return type(self)(self.centers[index], self.masses[index])

    def followed_by(self, *others: Self) -> Self:
        return type(self)(*map(np.concatenate, zip(self, *others, strict=True)))

    def merged(self, other: Self, unit: bool) -> Self:
        masses = self.masses + other.masses
        means = self.centers * _ratio(self.masses, masses).astype(np.float32)[:, None]
        means += other.centers * _ratio(other.masses, masses).astype(np.float32)[:, None]
        return self.of_means(means, masses, unit)

    def rises(self, other: Self) -> Array:
        """What merging would add to the cost."""
        return _ratio(squares(self.centers - other.centers) * self.masses * other.masses, self.masses + other.masses)


class Partition(NamedTuple):
    """What a sweep starts from. A row is in the upper half of its cluster if `(row − centre) · axis > cut`."""

    centers: Array  # the means, moved on by momentum
    means: Array
    masses: Array
    axes: Array
    cuts: Array
    labels: Array  # −1 for a row that has no cluster yet

    @classmethod
    def around(cls, centers: Array, n_rows: int, key: int) -> Self:
        k, labels = len(centers), np.full(n_rows, -1, np.int32)
        return cls(centers, centers, np.full(k, 1 / k), _random_axes(centers.shape, key), np.zeros(k, "f4"), labels)


def _random_axes(shape: tuple[int, ...], key: int) -> Array:
    return np.random.default_rng(key).random(shape, np.float32) - np.float32(0.5)


class Swaps(NamedTuple):
    """Clusters to split, far rows to single out, and clusters `going` into those `staying`."""

    splits: Array
    singles: Array
    going: Array
    staying: Array
    gain: float


_NONE = np.empty(0, int)
NO_SWAPS = Swaps(_NONE, _NONE, _NONE, _NONE, 0.0)


def _cheapest_merges(clusters: Masses, nearby: Nearby, used: Array) -> Iterator[tuple[float, int, int]]:
    """Rises and pairs, cheapest first, which it marks as `used`. Those whose partner was taken look again together."""
    partners, rises, asking = np.zeros(len(used), int), np.zeros(len(used)), np.flatnonzero(~used)
    for _ in range(_ROUNDS):
        askers = clusters.take(asking)
        partners[asking] = nearby.rivals(*askers, asking.astype(np.int32), barred=used)[0]
        rises[asking] = np.where(partners[asking] < 0, np.inf, askers.rises(clusters.take(partners[asking])))
        free, limit = np.flatnonzero(~used & (rises < np.inf)), np.inf
        for c in free[np.argsort(rises[free], kind="stable")].tolist():
            if rises[c] > limit:
                break
            if used[c] or used[partners[c]]:
                limit = limit if used[c] else min(limit, _PATIENCE * rises[c])
                continue
            used[c] = used[partners[c]] = True
            yield rises[c], c, partners[c]
        if not len(asking := np.flatnonzero(~used & used[partners] & (rises <= _PATIENCE * limit))):
            return


@dataclass(frozen=True)
class Halves:
    """The outcome of a sweep from `before`."""

    before: Partition
    labels: Array  # of halves
    lower: Masses
    upper: Masses
    whole: Masses
    gains: Array  # of splitting each cluster
    measured: float  # the cost about the centres of `before`
    cost: float
    unit: bool
    far: Masses  # rows that may deserve a centre of their own
    homes: Array  # their clusters

    @classmethod
    def summed(cls, before: Partition, sums: Array, labels: Array, far: Arrivals, unit: bool, key: int) -> Self:
        halves = []
        for side in (sums[::2], sums[1::2]):
            weights, means = side[:, WEIGHT].copy(), np.empty_like(before.centers)
            np.multiply(side[:, : means.shape[1]], _ratio(weights > 0, weights)[:, None], means, casting="same_kind")
            means += before.centers
            halves.append(Masses.of_means(means, weights, unit))
        lower, upper = halves
        whole, measured = lower.merged(upper, unit), float(sums[:, COST].sum())
        cost = max(measured - float((whole.masses * squares(whole.centers - before.centers)).sum()), 0)
        # As in k-means++, one centre serves a whole clump of far rows.
        far = far.take(np.array(thin(far.rows, -far.times / far.weights, len(far.rows), key), int))
        singles = Masses(far.rows, far.weights), far.rates.astype(int) // 2
        return cls(before, labels, lower, upper, whole, lower.rises(upper), measured, cost, unit, *singles)

    @classmethod
    def uncut(cls, partition: Partition, unit: bool) -> Self:
        """For merges without a sweep."""
        whole, nothing = Masses(partition.means, partition.masses), np.zeros(len(partition.masses))
        labels = np.maximum(2 * partition.labels, -1)
        return cls(
            partition,
            labels,
            whole,
            whole._replace(masses=nothing),
            whole,
            nothing,
            0,
            0,
            unit,
            whole.take(_NONE),
            _NONE,
        )

    def _cheapest_additions(self, used: Array) -> Iterator[tuple[float, int]]:
        """Gains and clusters to split, best first, which it marks as `used`. From k on, they are far rows instead.

        A cluster gives up its far rows if together they gain more than its split.
        """
        k, far = len(self.gains), self.far
        far_gains = far.masses * squares(far.centers - self.before.centers[self.homes])
        far_gains *= self.whole.masses[self.homes] > 4 * np.bincount(self.homes, far.masses, k)[self.homes]
        emptied, opened = np.bincount(self.homes, far_gains, k) > self.gains, set[int]()
        gains = np.concatenate([self.gains * ~emptied, far_gains * emptied[self.homes]])
        for choice in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)].tolist():
            cluster = choice if choice < k else self.homes[choice - k]
            if not used[cluster] or cluster in opened:
                used[cluster] = True
                opened.add(cluster)
                yield gains[choice], choice

    def best_swaps(self, nearby: Nearby, target: int, most: int) -> Swaps:
        """The best additions or merges that lead to `target` clusters, then up to `most` swaps that gain."""
        k, used = len(self.gains), self.whole.masses == 0
        change = target - int(np.count_nonzero(~used))
        to_add, to_merge = self._cheapest_additions(used), _cheapest_merges(self.whole, nearby, used)
        additions, merges = list(islice(to_add, max(change, 0))), list(islice(to_merge, max(-change, 0)))
        for addition, merge in islice(zip(to_add, to_merge, strict=False), most):
            if merge[0] >= addition[0]:
                break
            additions.append(addition)
            merges.append(merge)
        (gains, added), (rises, going, staying) = np.reshape(additions, (-1, 2)).T, np.reshape(merges, (-1, 3)).T
        numbers = (part.astype(int) for part in (added[added < k], added[added >= k] - k, going, staying))
        return Swaps._make([*numbers, float(gains.sum() - rises.sum())])

    def after(self, swaps: Swaps, momenta: Array, key: int) -> Partition:
        """Empty clusters go. A cluster that stays as it is keeps its cut, which thus improves as in 2-means."""
        (splits, singles, going, staying, _), k, lower, upper = swaps, len(self.gains), self.lower, self.upper
        means, masses = self.whole.followed_by(upper.take(splits), self.far.take(singles))
        means[splits], masses[splits] = lower.take(splits)
        means[staying], masses[staying] = self.whole.take(staying).merged(self.whole.take(going), self.unit)
        masses[going], homes = 0, self.homes[singles]
        means[homes] = self.before.centers[homes]  # not dragged by the rows that will leave
        fresh = np.concatenate([self.gains == 0, np.ones(len(means) - k, bool)])
        fresh[splits] = fresh[staying] = fresh[homes] = True
        axes, cuts = np.empty_like(means), np.zeros(len(means), np.float32)
        np.subtract(upper.centers, lower.centers, axes[:k])
        cuts[:k] = _ratio(lower.masses - upper.masses, lower.masses + upper.masses) * squares(axes[:k]) / 2
        axes[fresh], cuts[fresh] = _random_axes((int(fresh.sum()), means.shape[1]), key), 0
        centers = means.copy()
        centers[:k] += (momenta * ~fresh[:k]).astype(np.float32)[:, None] * (means[:k] - self.before.means)
        centers = Masses.of_means(centers, masses, self.unit).centers
        targets, alive = np.repeat(np.arange(k), 2).reshape(k, 2), masses > 0
        targets[splits, 1], targets[going] = k + np.arange(len(splits)), staying[:, None]
        numbers = np.append(np.where(alive, np.cumsum(alive) - 1, -1)[targets], -1).astype(np.int32)
        kept = slice(None) if alive.all() else alive
        return Partition(centers[kept], means[kept], masses[kept], axes[kept], cuts[kept], numbers.take(self.labels))
