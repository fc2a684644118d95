"""How much work the search under bounds does."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Level:
    """The work on one sample."""

    rows: int  # for each cluster
    first_steps: int
    swaps: int = 0  # tries, each of several centres
    hot_steps: int = 0


@dataclass(frozen=True, kw_only=True)
class Effort:
    levels: tuple[Level, ...]
    swap_steps: int  # of Lloyd, before and again after the extra centres are removed
    full_steps: int  # on all rows, if the largest sample is thin


EFFORTS = {
    "low": Effort(
        levels=(
            Level(rows=32, first_steps=8, swaps=1),
            Level(rows=128, first_steps=2, hot_steps=8),
            Level(rows=400, first_steps=3),
        ),
        swap_steps=3,
        full_steps=1,
    ),
    "normal": Effort(
        levels=(
            Level(rows=40, first_steps=10, swaps=3),
            Level(rows=256, first_steps=4, swaps=2, hot_steps=14),
            Level(rows=1000, first_steps=6),
        ),
        swap_steps=4,
        full_steps=1,
    ),
    "high": Effort(
        levels=(
            Level(rows=64, first_steps=20, swaps=8),
            Level(rows=600, first_steps=10, swaps=10, hot_steps=50),
            Level(rows=4000, first_steps=20),
        ),
        swap_steps=6,
        full_steps=5,
    ),
}


def plain_lloyd(effort: Effort, max_iter: int) -> Effort:
    """Return the effort for Lloyd's steps alone."""
    levels = tuple(Level(rows=level.rows, first_steps=max_iter) for level in effort.levels[1:])
    return replace(effort, levels=levels)
