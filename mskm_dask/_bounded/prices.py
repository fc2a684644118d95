"""The prices that a fit publishes."""

import numpy as np

from mskm_dask._bounded.balance import Balanced, trusted_prices
from mskm_dask._bounded.choices import at_slots
from mskm_dask._types import Array

_CENTRING_STEPS = 16
_CLOSE_CALLS = 32  # for each cluster


def prices_for_new_rows(balanced: Balanced) -> Array:
    """Return prices under which the fitted rows, as far as can be, take their own labels by themselves.

    Shortest paths leave a row on many a border, tied between two centres. So each price moves towards the middle of
    the range in which no row changes sides. A price of zero stays.
    """
    if not balanced.border.complete:  # then a few rows make no difference
        return balanced.prices
    prices = trusted_prices(balanced.border, balanced.index, balanced.index.listed, balanced.prices)
    rows = balanced.border.rows
    k = len(prices)
    labels = balanced.index.listed.labels
    own = rows.centers == labels[:, None]
    priced = rows.costs + prices[rows.centers]
    with np.errstate(invalid="ignore"):
        margins = priced - at_slots(priced, own.argmax(axis=1))[:, None]
    calls = np.flatnonzero(~own & np.isfinite(margins))
    if not len(calls):
        return prices
    calls = calls[np.argsort(margins.flat[calls], kind="stable")[: _CLOSE_CALLS * k]]
    margins = np.maximum(margins.flat[calls], 0)
    stays = labels[calls // own.shape[1]]
    rivals = rows.centers.flat[calls]
    longest = margins[-1] / _CENTRING_STEPS  # so that the calls left out stay safe
    for _ in range(_CENTRING_STEPS):
        up = np.where(prices > 0, longest, np.minimum(longest, -prices))
        down = np.where(prices < 0, longest, np.minimum(longest, prices))
        np.minimum.at(up, stays, margins)
        np.minimum.at(down, rivals, margins)
        change = (up - down) / 3
        prices = prices + change
        margins += change[rivals] - change[stays]
    return prices
