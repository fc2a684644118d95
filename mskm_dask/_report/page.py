"""The page around the figures."""

import base64
import hashlib
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import yaml

from mskm_dask._report import figures, table
from mskm_dask._report.charts import number
from mskm_dask._report.doubts import doubts
from mskm_dask._report.profile import Profile
from mskm_dask._types import Array
from mskm_dask._types.model import Model

_STYLE = """
body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 960px; margin: 2em auto; padding: 0 1em }
h2 { margin: 1.6em 0 .3em; font-size: 1.15em } p { margin: .3em 0; overflow-wrap: anywhere } svg { max-width: 100% }
table { border-collapse: collapse } td, th { padding: .15em .9em; text-align: right; border-bottom: 1px solid #e4e6ea }
pre { background: #f5f6f8; padding: 1em; overflow: auto; max-height: 32em }
.warning { background: #fff3d6; padding: .5em 1em }
"""
_MOST_PROJECTED = 8192  # features; of wider rows, too few are at hand
_MOST_CODE = 20_000  # letters of a setting, which may be an array of centres


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [(headings, "th"), *((row, "td") for row in rows)]
    cells = ("".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in row) for row, tag in lines)
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in cells) + "</table>"


def _section(title: str, caption: str, *content: str) -> str:
    return f"<h2>{escape(title)}</h2><p>{escape(caption)}</p>{''.join(content)}"


def _sweep_section(sweep: dict[str, Any]) -> str:
    ks, costs, scores = (
        [float("nan") if row[key] is None else row[key] for row in sweep["table"]]
        for key in ("k", "cost", "silhouette")
    )
    rows = [(k, number(cost, 6), f"{score:.3f}") for k, cost, score in zip(ks, costs, scores, strict=True)]
    plot = figures.against_k(ks, costs, scores, sweep["suggested_k"])
    return _section("Choosing k", sweep["reason"], plot, _table(("k", "cost", "silhouette"), rows))


def _label_map(image: Array, k: int) -> str:
    return _section("Label map", "Grey was left out. Of more dimensions, the first slice.", figures.label_map(image, k))


def _brief(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _brief(inner) for key, inner in value.items()}
    return value if len(repr(value)) <= _MOST_CODE else "(too long to show: see summary.json)"


def _clusters(profile: Profile, sizes: Array, ids: Array | None) -> str:
    spread = "mean of 1 − cos" if profile.model.scaling.unit else "root mean square distance"
    caption = f"Spread is the {spread} from a cluster's rows to its centre. Exemplars are the rows nearest to it. "
    if profile.is_text:
        caption += "Top terms weigh most above their mean in all rows. "
    elif not profile.is_embedding:
        caption += "A feature shows its value at the centre, and how many standard deviations that is from the mean. "
    n_listed = len(table.listed_clusters(sizes))
    if n_listed < profile.k:
        caption += f"Only the {n_listed:,} largest are listed: result.zarr has all {profile.k:,}. "
    return _section("Clusters", f"{caption}Click a heading to sort.", table.cluster_table(profile, sizes, ids))


def _sizes(model: Model, sizes: Array) -> str:
    low, lower, median, upper, high = np.quantile(sizes, [0, 0.25, 0.5, 0.75, 1], method="nearest")
    caption = f"Sizes run from {low:,} to {high:,} rows. The median is {median:,}, "
    caption += f"and half of the clusters have between {lower:,} and {upper:,}."
    charts = figures.by_cluster(sizes, "rows"), figures.by_cluster(model.cluster_costs, "cost")
    return _section("Cluster sizes and costs", caption, *charts)


def _centers(profile: Profile) -> str:
    if profile.is_embedding or profile.is_text:
        return ""
    limit = figures.MAX_HEAT_FEATURES
    most = f" The {limit} of {profile.d:,} features that differ most are shown." if profile.d > limit else ""
    caption = f"Blue is a feature's lowest centre and red its highest; the range is on the right.{most}"
    if profile.k > figures.MAX_HEAT_CENTERS:
        caption += f" These are the first {figures.MAX_HEAT_CENTERS:,} centres."
    return _section("Centres", caption, figures.heat_map(profile.model))


def _projection(profile: Profile) -> str:
    if profile.d > _MOST_PROJECTED:
        return ""
    rows = f"A sample of {len(profile.rows):,} rows" if len(profile.rows) else "No rows are at hand"
    most = f", up to number {figures.MAX_CENTERS - 1}" * (profile.k > figures.MAX_CENTERS)
    return _section("Projection", f"{rows}. The centres are outlined{most}.", figures.projection(profile))


def _batches(details: dict[str, Any]) -> str:
    if "n_batches" not in details:
        return ""
    return (
        f"<p>The centres come from {details['n_rows_seen']:,} rows, in {details['n_batches']:,} batches. "
        "The cost, the sizes and the exemplars are those of the last batch.</p>"
    )


def _approximation(model: Model) -> str:
    if not model.index_width:
        return ""
    return f"<p>The labels are approximate: {model.label_agreement:.2%} of a sample have their nearest centre.</p>"


def _settings(model: Model, details: dict[str, Any]) -> str:
    if config := details.get("config"):
        config = config | {"data": {key: value for key, value in config["data"].items() if value not in (None, [])}}
        caption = "Save this as a config and run mskm cluster on it."
        code = yaml.safe_dump(_brief(config), sort_keys=False, allow_unicode=True)
    else:
        arguments = "".join(f"    {name}={value!r},\n" for name, value in _brief(model.parameters).items())
        caption, code = "Fit this estimator to the same data.", f"MultiSwapKMeans(\n{arguments})"
    return _section("Settings", caption, f"<pre>{escape(code)}</pre>")


def render(model: Model, sizes: Array, ids: Array | None, image: Array | None, details: dict[str, Any]) -> str:
    """`ids` are those of the exemplars, `image` a thinned map of the labels, `details` entries of summary.json."""
    k, d = model.centers.shape
    title = f"{k:,} clusters of {details.get('source', 'the data')}"
    omitted = f", of which {model.n_omitted:,} were left out for missing values" if model.n_omitted else ""
    stages = [
        (s.name, "" if s.cost is None else "≈ " * s.on_sample + number(s.cost, 6), f"{s.seconds:.3f}", s.passes)
        for s in model.stages
    ]
    profile = Profile(model)
    overview = [_clusters(profile, sizes, ids), _sizes(model, sizes)]
    sampled = " Orange, dashed stages are estimates on a sample." * any(stage.on_sample for stage in model.stages)
    warnings = [*details.get("warnings", ()), *doubts(profile, sizes)]
    body = [
        f"<h1>{escape(title)}</h1>",
        f"<p>{model.n_rows:,} rows{omitted}; {d:,} feature{'s' * (d > 1)}; scaling: {escape(model.scaling.kind)}; "
        f"metric: {escape(model.scaling.metric)}. Cost <b>{number(model.cost, 7)}</b>, in scaled units.</p>",
        f"<p>{escape(model.bounds.describe())}</p>" if model.bounds else "",
        _batches(details),
        _approximation(model),
        *(f'<p class="warning">{escape(warning)}</p>' for warning in warnings),
        _sweep_section(details["sweep"]) if "sweep" in details else "",
        *(overview[::-1] if profile.is_embedding else overview),
        _centers(profile),
        _projection(profile),
        "" if image is None else _label_map(image, k),
        _section("Cost by step", f"Each stage starts at a dotted line.{sampled}", figures.cost_by_step(model.stages)),
        _section(
            "Time and passes",
            "A pass is one sweep over the source. Work on a sample, or on small data taken whole, needs none.",
            _table(("stage", "cost", "seconds", "passes"), stages),
        ),
        _settings(model, details),
        f'<script type="module">{table.SCRIPT}</script>',
    ]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    digest = base64.b64encode(hashlib.sha256(table.SCRIPT.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    head += f'<meta http-equiv="Content-Security-Policy" content="{policy}"><style>{_STYLE}{table.STYLE}</style>'
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{"".join(body)}</body></html>\n'
