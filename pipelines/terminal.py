"""What the commands print. Users' text is never read as markup or as control codes."""

import contextlib
import logging
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from rich.table import Table

from mskm_dask._api import Observer, Source, Stage, cache_is_cold, describe, redacted, say_compiling
from pipelines import hints

_console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def say(message: object, style: str | None = None) -> None:
    _console.print(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", redacted(str(message))), style=style)


def warn(message: object) -> None:
    say(f"Warning: {hints.rewrite(str(message))}", "yellow")


def error(message: object) -> None:
    text = redacted(hints.rewrite(str(message)))
    print("Error:", "".join(c if c.isprintable() or c == "\n" else "?" for c in text), file=sys.stderr)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    result = Table(*headings, box=box.SIMPLE_HEAD)
    for column in result.columns[1:]:
        column.justify = "right"
    for row in rows:
        result.add_row(*map(str, row))
    _console.print(result)


def describe_source(source: Source) -> None:
    names = source.feature_names or ()
    listed = f": {', '.join(names[:12])}{', ...' * (len(names) > 12)}" if names else ""
    features = "1 feature" if source.n_features == 1 else f"{source.n_features:,} features"
    say(f"Data: {source.name} has {source.n_rows:,} rows and {features}{listed}")
    if source.left_out:
        say(f"Left out: {describe(source.left_out)}.{source.category_advice()}")
    for warning in source.warnings:
        warn(warning)


class Display(Observer):
    """A live line on a terminal; in a log, a line for each stage."""

    def __init__(self, *, sweep: bool) -> None:
        spinner = SpinnerColumn("dots" if _console.encoding.startswith("utf") else "line")
        columns = (spinner, TextColumn("{task.description}", markup=False), TimeElapsedColumn())
        self.progress = Progress(*columns, console=_console, transient=True, disable=not _console.is_terminal)
        self._task = self.progress.add_task("starting")
        self._sweep = sweep
        self._name = ""
        self._has_one_cost = True
        self._steps = 0

    def stage_began(self, name: str, k: int | None = None) -> None:
        """Without `k`, the stage is for all that there are."""
        self._name = name
        self._has_one_cost = k is not None or not self._sweep
        if self._sweep:
            self._name += ", every k" if k is None else f", k={k}"
        self._steps = 0
        self.progress.reset(self._task, description=self._name)
        if self.progress.disable:
            say(f"[{self._name}]")

    def stepped(self, cost: float) -> None:
        self._steps += 1
        shown = f", cost {cost:,.8g}" if self._has_one_cost else ""
        self.progress.update(self._task, description=f"{self._name}: step {self._steps}{shown}")

    def stage_ended(self, stage: Stage) -> None:
        if self.progress.disable and self._has_one_cost and stage.cost is not None:
            say(f"  cost {stage.cost:,.8g}")


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(hints.rewrite(record.getMessage()))


@contextlib.contextmanager
def reporting(*, computes: bool = True, sweep: bool = False) -> Iterator[Display]:
    """Show progress, and the library's log lines and warnings as plain sentences. A `sweep` has several k."""
    log = logging.getLogger("mskm_dask")
    handler = _Messages()
    display = Display(sweep=sweep)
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
