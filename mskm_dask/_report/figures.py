"""The pictures of a run. Each stays small and legible whatever n, d and k are."""

from collections.abc import Sequence

import numpy as np

from mskm_dask._report.charts import BLUE, ORANGE, Chart, bitmap, css, number, palette, svg, text, ticks
from mskm_dask._report.profile import Profile
from mskm_dask._types import Array
from mskm_dask._types.model import Model, Stage
from mskm_dask._types.names import default_names

MAX_HEAT_FEATURES = 40
MAX_HEAT_CENTERS = 16_384  # browsers draw no much wider picture
_MAX_LINE_POINTS = 1000
_MAX_BARS, MAX_CENTERS = 100, 1000


def cost_by_step(stages: list[Stage]) -> str:
    stages = [stage for stage in stages if stage.history]
    costs = [cost for stage in stages for cost in stage.history]
    chart, at = Chart([0, len(costs)], costs, ("step", "cost"), (940, 300)), 0
    for stage in stages:
        steps = np.unique(np.linspace(0, len(stage.history) - 1, _MAX_LINE_POINTS).astype(int))
        chart.line(
            at + steps, np.array(stage.history)[steps], ORANGE if stage.on_sample else BLUE, dashed=stage.on_sample
        )
        crowded = len(stage.history) < len(costs) / 60 and stage is not stages[-1]
        chart.marker(at - crowded * len(costs) / 60, stage.name, low=stage.history[0] > (min(costs) + max(costs)) / 2)
        at += len(stage.history)
    return str(chart)


def by_cluster(values: Array, what: str) -> str:
    """A bar for each; of many clusters, a line through them in order of their values."""
    if len(values) > _MAX_BARS:
        ranks = np.unique(np.linspace(0, len(values) - 1, _MAX_LINE_POINTS).astype(int))
        chart = Chart([0, len(values)], [0, values.max()], (f"clusters, by {what}", what))
        chart.line(ranks + 1, np.sort(values)[::-1][ranks], BLUE)
        return str(chart)
    chart = Chart([-0.5, len(values) - 0.5], [0, values.max()], ("cluster", what))
    for i, (value, colour) in enumerate(zip(values, palette(len(values)), strict=True)):
        chart.bar(i, value, css(colour), f"cluster {i}: {number(value)}")
    return str(chart)


def heat_map(model: Model) -> str:
    """Of the features that differ most between centres, each from its lowest centre to its highest."""
    centers = model.centers[:MAX_HEAT_CENTERS].astype(float)
    k, d = centers.shape
    shown = np.sort(np.argsort(-centers.var(axis=0), kind="stable")[:MAX_HEAT_FEATURES])
    names, own_units = model.feature_names or default_names(d), model.scaling.undo(centers)
    low, span = centers[:, shown].min(axis=0), np.ptp(centers[:, shown], axis=0)
    level = np.where(span > 0, (centers[:, shown] - low) / np.where(span > 0, span, 1), 0.5).T
    ramp = np.array([[33, 102, 172], [247, 247, 247], [178, 24, 43]])
    pixels = np.stack([np.interp(level, [0, 0.5, 1], channel) for channel in ramp.T], axis=-1).astype(np.uint8)
    left, width, line = 20 + 7 * min(28, max(len(names[j]) for j in shown)), min(560, 48 * k), 17
    parts = [bitmap(pixels, left, 4, width, line * len(shown))]
    for i, j in enumerate(shown):
        extent = f"{number(own_units[:, j].min(), 3)} to {number(own_units[:, j].max(), 3)}"
        parts += [
            text(left - 6, line * (i + 1), names[j], "end"),
            text(left + width + 6, line * (i + 1), extent, "start"),
        ]
    floor = line * len(shown) + 20
    parts += [text(left + (c + 0.5) * width / k, floor, int(c)) for c in ticks(0, k - 1, whole=True)]
    return svg(left + width + 160, floor + 22, [*parts, text(left + width / 2, floor + 16, "cluster")])


def projection(profile: Profile) -> str:
    """The sample and the centres: as they are in one or two dimensions, else on the sample's two main axes."""
    scaling, k, d = profile.scaling, profile.k, profile.d
    centers = profile.centers[:MAX_CENTERS]
    rows, labels = (profile.rows, profile.labels) if len(profile.rows) else (centers, np.arange(len(centers)))
    middle, names, rng = rows.mean(axis=0), profile.names, np.random.default_rng(0)
    if d > 2:
        axes, titles = rng.normal(size=(d, 2)), ("first principal axis", "second principal axis")
        rows = rows - middle
        for _ in range(12):  # subspace iteration: a full SVD of wide rows takes too long
            axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
        rows, centers = rows @ axes, centers @ axes - middle @ axes
    else:
        rows, centers = scaling.undo(rows), scaling.undo(centers)
        titles = (names[0][:60], names[-1][:30])
    if d == 1:
        rows, centers = np.c_[rows, rng.uniform(-1, 1, len(rows))], np.c_[centers, np.zeros(len(centers))]
        titles = (titles[0], "random jitter")
    both = np.concatenate([rows, centers])
    colours = palette(k)
    chart = Chart(both[:, 0], both[:, 1], titles, (940, 520), whole_x=False)
    for (x, y), label in zip(rows, labels, strict=True):
        chart.dot(x, y, css(colours[label]) + "99", 2.2)
    for i, (x, y) in enumerate(centers):
        chart.dot(x, y, css(colours[i]), 6 if k <= 60 else 3.5, f"centre {i}")
    return str(chart)


def label_map(labels: Array, k: int) -> str:
    pixels = np.concatenate([palette(k), np.array([[235, 235, 235]], np.uint8)])[labels]  # −1 takes the last
    zoom = min(900 / labels.shape[1], 560 / labels.shape[0])
    height, width = (max(24, zoom * side) for side in labels.shape)
    return svg(width, height, [bitmap(pixels, 0, 0, width, height)])


def against_k(ks: Sequence[float], costs: Sequence[float], silhouettes: Sequence[float], suggested: int) -> str:
    parts = []
    for i, (values, title) in enumerate(((costs, "cost"), (silhouettes, "sampled silhouette"))):
        chart = Chart(ks, values, ("k", title))
        chart.line(ks, values, BLUE)
        chart.marker(suggested, f"suggested: {suggested}", ORANGE, low=i == 1)
        parts.append(f'<g transform="translate({470 * i})">{"".join(chart.parts)}</g>')
    return svg(940, 280, parts)
