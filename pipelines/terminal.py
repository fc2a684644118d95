"""What the commands print. Users' text is never read as markup or as control codes."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from mskm_dask._api import Observer, Source, Stage, cache_is_cold, describe, redacted, say_compiling

_console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(message: object, style: str | None = None) -> None:
    _console.print(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", redacted(str(message))), style=style)


def warn(message: object) -> None:
    say(f"Warning: {message}", "yellow")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    result = Table(*headings, box=box.SIMPLE_HEAD)
    for column in result.columns[1:]:
        column.justify = "right"
    for row in rows:
        result.add_row(*map(str, row))
    _console.print(result)


def describe_source(source: Source) -> None:
    names = source.feature_names or ()
    listed = f": {', '.join(names[:12])}{', …' * (len(names) > 12)}" if names else ""
    say(f"Data: {source.name} has {source.n_rows:,} rows and {source.n_features:,} features{listed}")
    if source.left_out:
        say(f"Left out: {describe(source.left_out)}")
    for warning in source.warnings:
        warn(warning)


def describe_run(summary: dict[str, Any]) -> None:
    stages = summary["stages"]
    rows = [
        (
            s["name"],
            "" if s["cost"] is None else f"{'~' * s['on_sample']}{s['cost']:,.8g}",
            f"{s['seconds']:.2f}",
            s["passes"],
        )
        for s in stages
    ]
    total = (
        "total",
        f"{summary['cost']:,.8g}",
        f"{sum(s['seconds'] for s in stages):.2f}",
        sum(s["passes"] for s in stages),
    )
    table(("stage", "cost", "seconds", "passes"), [*rows, total])
    if any(s["on_sample"] for s in stages):
        say("~ is an estimate from the sample.")
    if summary["n_omitted"]:
        say(f"{summary['n_omitted']:,} rows with missing values were omitted, and are labelled -1.")
    if sweep := summary.get("sweep"):
        scores = ["" if row["silhouette"] is None else f"{row['silhouette']:.3f}" for row in sweep["table"]]
        table(
            ("k", "cost", "silhouette"),
            [(r["k"], f"{r['cost']:,.8g}", s) for r, s in zip(sweep["table"], scores, strict=True)],
        )
        say(f"Suggested k: {sweep['suggested_k']}. {sweep['reason']}")


class Display(Observer):
    """A live line on a terminal; in a log, a line for each stage."""

    def __init__(self) -> None:
        columns = (SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn())
        self.progress = Progress(*columns, console=_console, transient=True, disable=not _console.is_terminal)
        self._task, self._name, self._steps = self.progress.add_task("starting"), "", 0

    def stage_began(self, name: str) -> None:
        self._name, self._steps = name, 0
        self.progress.reset(self._task, description=name)
        if self.progress.disable:
            say(f"[{name}]")

    def stepped(self, cost: float) -> None:
        self._steps += 1
        self.progress.update(self._task, description=f"{self._name}: step {self._steps}, cost {cost:,.8g}")

    def stage_ended(self, stage: Stage) -> None:
        if self.progress.disable and stage.cost is not None:
            say(f"  cost {stage.cost:,.8g}")


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextlib.contextmanager
def reporting(*, computes: bool = True) -> Iterator[Display]:
    """Show progress, and the library's log lines and warnings as plain sentences."""
    log, handler, display = logging.getLogger("mskm_dask"), _Messages(), Display()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    if computes and cache_is_cold():  # workers may do the compiling, unseen from here
        say_compiling()
    try:
        with warnings.catch_warnings(), display.progress:
            warnings.showwarning = lambda message, *_, **__: warn(message)
            yield display
    finally:
        log.removeHandler(handler)
