"""The table of clusters. All its text is escaped here, and its script only moves rows about."""

from html import escape
from typing import NamedTuple

import numpy as np

from mskm_dask._report.charts import number
from mskm_dask._report.profile import MARKS, Profile
from mskm_dask._types import Array

_PAGE = 50  # rows that are laid out at a time; the rest wait in a template
_ALL_LISTED = 100_000  # clusters
_LARGEST_LISTED = 10_000  # of more
_BYTES, _BYTES_PER_CLUSTER = 3_800_000, 380

STYLE = """
#clusters { width: 100%; font-size: 13px; font-variant-numeric: tabular-nums }
#clusters td { vertical-align: top; padding: .3em .6em; white-space: nowrap }
#clusters th { position: sticky; top: 0; background: #fff; padding: .3em .6em; border-bottom: 2px solid #ccc }
#clusters th button { all: unset; cursor: pointer; white-space: nowrap } #clusters th :focus-visible { outline: auto }
th[aria-sort=ascending] button::after { content: " ▲" } th[aria-sort=descending] button::after { content: " ▼" }
#clusters :is(td, th):nth-child(n+6) { text-align: left; white-space: normal }
#clusters i { display: inline-block; font-style: normal; background: #eef1f5; border-radius: 3px; padding: 0 .35em;
  margin: 1px 0; overflow-wrap: anywhere; unicode-bidi: isolate }
#filter { font: inherit; padding: .2em .5em; width: 22em; max-width: 90% }
"""

SCRIPT = """
const [table, rest, filter, more, count] = ["clusters", "rest", "filter", "more", "count"].map(
  id => document.getElementById(id));
const body = table.tBodies[0], heads = [...table.tHead.rows[0].cells], page = body.rows.length;
const rows = [...body.rows, ...rest.content.children].map(node => {
  const texts = [...node.cells].map(cell => cell.textContent);
  return {node, texts, words: texts.slice(5).join("\\n").toLowerCase()};
});
let limit = page;
function show() {
  const wanted = filter.value.trim().toLowerCase();
  const found = rows.filter(row => row.words.includes(wanted) || wanted.replace(/^#/, "") === row.texts[0]);
  body.replaceChildren(...found.slice(0, limit).map(row => row.node));
  more.hidden = found.length <= limit;
  count.textContent = `${Math.min(limit, found.length)} of ${found.length.toLocaleString("en")} clusters shown`;
}
heads.forEach((head, j) => head.addEventListener("click", () => {
  const rising = head.ariaSort ? head.ariaSort === "descending" : j === 0 || j > 3, sign = rising ? 1 : -1;
  heads.forEach(other => other.removeAttribute("aria-sort"));
  head.ariaSort = rising ? "ascending" : "descending";
  const key = j > 4 ? text => text : text => parseFloat(text.split(" at ").pop().replaceAll(",", ""));
  for (const row of rows) row.key = key(row.texts[j]);
  const order = j > 4 ? new Intl.Collator("en", {numeric: true}).compare : (a, b) => (a || 0) - (b || 0);
  rows.sort((a, b) => sign * order(a.key, b.key) || a.texts[0] - b.texts[0]);
  limit = page;
  show();
}));
filter.addEventListener("input", () => { limit = page; show(); });
more.addEventListener("click", () => { limit *= 4; show(); });
show();
"""


class _Detail(NamedTuple):
    exemplars: int
    marks: int
    letters: int


# Long ids and names give way, until the table is small enough.
_DETAILS = [
    _Detail(*d) for d in ((5, MARKS, 300), (5, 4, 100), (5, 3, 48), (3, 3, 48), (2, 2, 48), (1, 1, 48), (1, 1, 8))
]


def _item(text: str, letters: int, suffix: str = "") -> str:
    short = text if len(text) <= letters else f"{text[: letters // 2]}…{text[-letters // 2 :]}"
    return f"<i>{escape(short)}{suffix}</i>"


def listed_clusters(sizes: Array) -> Array:
    """In ascending order: all of them, or the largest of more than a browser can hold."""
    if len(sizes) <= _ALL_LISTED:
        return np.arange(len(sizes))
    return np.sort(np.argsort(-sizes, kind="stable")[:_LARGEST_LISTED])


def _figures(profile: Profile, listed: Array, sizes: Array) -> list[str]:
    costs = profile.model.cluster_costs
    shares = 100 * costs / (costs.sum() or 1)
    spreads = profile.spreads
    return [
        f"<td>{c}</td><td>{sizes[c]:,}</td><td>{shares[c]:.3g}%</td><td>{number(spreads[c], 3)}</td>"
        f"<td>{f'{nearest} at {number(gap, 3)}' if profile.k > 1 else ''}</td>"
        for c, nearest, gap in zip(listed, *profile.neighbours(listed), strict=True)
    ]


def _marks(profile: Profile, listed: Array) -> list[list[tuple[str, str]]]:
    """The name of each, and what follows it."""
    names = profile.names
    if profile.is_text:
        return [[(names[j], "") for j, _ in line] for line in profile.marks(listed)]
    centers = (profile.scaling.undo(profile.centers[c]) for c in listed)
    return [
        [(names[j], f" = {number(own[j], 3)} ({gap:+.1f}σ)") for j, gap in line[:4]]  # noqa: RUF001
        for own, line in zip(centers, profile.marks(listed), strict=True)
    ]


def _exemplars(positions: Array, ids: Array | None) -> list[list[str]]:
    """A row without an id goes by its position."""
    texts = np.full(positions.shape, "") if ids is None else ids
    prefix = "" if ids is None else "row "
    return [
        [str(text) or f"{prefix}{at}" for at, text in zip(*line, strict=True) if at >= 0]
        for line in zip(positions.tolist(), texts.tolist(), strict=True)
    ]


def cluster_table(profile: Profile, sizes: Array, ids: Array | None) -> str:
    """Largest first."""
    listed = listed_clusters(sizes)
    positions = profile.model.exemplars
    figures = _figures(profile, listed, sizes)
    filled = (sizes[listed] > 0) | (profile.shares[listed] > 0)
    marks = None if profile.is_embedding else _marks(profile, listed)
    exemplars = None if positions is None else _exemplars(positions[listed], None if ids is None else ids[listed])
    headings = ["cluster", "rows", "share of cost", "spread", "nearest cluster"]
    headings += ["top terms" if profile.is_text else "what sets it apart"] if marks else []
    headings += ["exemplars, by row" if ids is None else "exemplars"] if exemplars else []

    def row(c: int, detail: _Detail) -> str:
        cells = [[_item(name, detail.letters, rest) for name, rest in marks[c][: detail.marks]]] if marks else []
        cells += [[_item(text, detail.letters) for text in exemplars[c][: detail.exemplars]]] if exemplars else []
        words = "".join(f"<td>{' '.join(items if filled[c] else ())}</td>" for items in cells)
        return f"<tr>{figures[c]}{words}</tr>"

    for detail in _DETAILS:
        rows = [row(c, detail) for c in np.argsort(-sizes[listed], kind="stable").tolist()]
        if len("".join(rows).encode(errors="replace")) <= max(_BYTES, _BYTES_PER_CLUSTER * len(listed)):
            break
    sorted_by = {"rows": ' aria-sort="descending"'}
    head = "".join(f"<th{sorted_by.get(name, '')}><button>{name}</button></th>" for name in headings)
    return (
        '<p><input id="filter" type="search" aria-label="Filter" placeholder="Filter by feature, id or #cluster"></p>'
        f'<table id="clusters"><thead><tr>{head}</tr></thead><tbody>{"".join(rows[:_PAGE])}</tbody></table>'
        f'<template id="rest">{"".join(rows[_PAGE:])}</template>'
        '<p><span id="count" role="status"></span> <button id="more" hidden>Show more</button></p>'
    )
