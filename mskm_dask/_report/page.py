"""The page around the figures."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import yaml

from mskm_dask._report import figures
from mskm_dask._report.charts import number
from mskm_dask._types import Array
from mskm_dask._types.model import Model

_STYLE = """
body { font: 15px/1.45 sans-serif; color: #222; background: #fff; max-width: 960px; margin: 2em auto; padding: 0 1em }
h2 { margin: 1.6em 0 .3em; font-size: 1.15em } p { margin: .3em 0; overflow-wrap: anywhere } svg { max-width: 100% }
table { border-collapse: collapse } td, th { padding: .15em .9em; text-align: right; border-bottom: 1px solid #e4e6ea }
pre { background: #f5f6f8; padding: 1em; overflow: auto; max-height: 32em }
.warning { background: #fff3d6; padding: .5em 1em }
"""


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


def _settings(model: Model, details: dict[str, Any]) -> str:
    if config := details.get("config"):
        config = config | {"data": {key: value for key, value in config["data"].items() if value not in (None, [])}}
        caption = "Save this as a config and run mskm cluster on it."
        code = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
    else:
        arguments = "".join(f"    {name}={value!r},\n" for name, value in model.parameters.items())
        caption, code = "Fit this estimator to the same data.", f"MultiSwapKMeans(\n{arguments})"
    return _section("Settings", caption, f"<pre>{escape(code)}</pre>")


def render(model: Model, sizes: Array, ids: Array | None, image: Array | None, details: dict[str, Any]) -> str:
    """`image` is a thinned map of the labels; `details` are the run's own entries in summary.json."""
    k, d = model.centers.shape
    title = f"{k} clusters of {details.get('source', 'the data')}"
    omitted = f", of which {model.n_omitted:,} were left out for missing values" if model.n_omitted else ""
    stages = [
        (s.name, "" if s.cost is None else "≈ " * s.on_sample + number(s.cost, 6), f"{s.seconds:.3f}", s.passes)
        for s in model.stages
    ]
    clusters = _table(
        ("cluster", "rows", "cost"), zip(range(k), map(number, sizes), map(number, model.cluster_costs), strict=True)
    )
    sampled = " Orange, dashed stages are estimates on a sample." * any(stage.on_sample for stage in model.stages)
    limit = figures.MAX_HEAT_FEATURES
    most = f" The {limit} of {d:,} features that differ most are shown." if d > limit else ""
    shown = 0 if model.preview is None else len(model.preview.positions)
    body = [
        f"<h1>{escape(title)}</h1>",
        f"<p>{model.n_rows:,} rows{omitted}; {d:,} feature{'s' * (d > 1)}; scaling: {escape(model.scaling.kind)}. "
        f"Cost <b>{number(model.cost, 7)}</b>, in scaled units.</p>",
        *(f'<p class="warning">{escape(warning)}</p>' for warning in details.get("warnings", ())),
        _sweep_section(details["sweep"]) if "sweep" in details else "",
        _section("Cost by step", f"Each stage starts at a dotted line.{sampled}", figures.cost_by_step(model.stages)),
        _section(
            "Time and passes",
            "A pass is one sweep over the source. Work on a sample, or on small data taken whole, needs none.",
            _table(("stage", "cost", "seconds", "passes"), stages),
        ),
        _section(
            "Cluster sizes and costs",
            "",
            figures.by_cluster(sizes, "rows"),
            figures.by_cluster(model.cluster_costs, "cost"),
            f"<details><summary>As a table</summary>{clusters}</details>",
        ),
        _section(
            "Centres",
            f"Blue is a feature's lowest centre and red its highest; the range is on the right.{most}",
            figures.heat_map(model),
        ),
        _section("Projection", f"A sample of {shown:,} rows, with the centres outlined.", figures.projection(model)),
        "" if image is None else _label_map(image, k),
        _settings(model, details),
    ]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{escape(title)}</title>'
    head += f"<style>{_STYLE}</style>"
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{"".join(body)}</body></html>\n'
