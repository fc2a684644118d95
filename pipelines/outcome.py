"""What a finished run prints: its stages, its cluster sizes, and what to do next."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mskm_dask._api import Place, SizeBounds, run_folder
from pipelines import shell
from pipelines.terminal import say, table

_MOST_LISTED = 30  # clusters
_HARMLESS_OPTIONS = ("endpoint_url", "region_name", "profile", "anon", "project", "account_name")


def _describe_stages(summary: dict[str, Any]) -> None:
    stages = summary["stages"]
    rows = []
    for stage in stages:
        cost = "" if stage["cost"] is None else f"{'~' * stage['on_sample']}{stage['cost']:,.8g}"
        rows.append((stage["name"], cost, f"{stage['seconds']:.2f}", stage["passes"]))
    seconds = sum(stage["seconds"] for stage in stages)
    passes = sum(stage["passes"] for stage in stages)
    rows.append(("total", f"{summary['cost']:,.8g}", f"{seconds:.2f}", passes))
    heading = f"stage, for k={summary['n_clusters']}" if summary.get("sweep") else "stage"
    table((heading, "cost", "seconds", "passes"), rows)
    if any(stage["on_sample"] for stage in stages):
        say("~ is an estimate from the sample.")


def _describe_sweep(sweep: dict[str, Any], folder: str) -> None:
    rows = []
    for row in sweep["table"]:
        silhouette = "" if row["silhouette"] is None else f"{row['silhouette']:.3f}"
        rows.append((row["k"], f"{row['cost']:,.8g}", silhouette))
    table(("k", "cost", "silhouette"), rows)
    say(f"Suggested k: {sweep['suggested_k']}. {sweep['reason']}")
    say(f"The run is that of k={sweep['suggested_k']}. Each k also has a run of its own, such as {folder}")


def _describe_sizes(sizes: Any) -> None:
    """All of them, or a summary if there are many."""
    if len(sizes) <= _MOST_LISTED:
        shares = sizes / max(1, sizes.sum())
        say("Cluster sizes:")
        table(("cluster", "rows", "share"), [(i, f"{sizes[i]:,}", f"{shares[i]:.1%}") for i in range(len(sizes))])
        return
    low, median, high = np.quantile(sizes, [0.1, 0.5, 0.9], method="lower")
    empty = np.count_nonzero(sizes == 0)
    say(
        f"Cluster sizes: the {len(sizes):,} clusters have from {sizes.min():,} to {sizes.max():,} rows. The median is "
        f"{median:,}, and four in five have {low:,} to {high:,}." + f" {empty:,} are empty." * bool(empty)
    )


def _shown(place: Place) -> str:
    return shell.short_path(place.local) if place.local else str(place)


def _free_name(output: Place) -> str:
    """For the labels: beside the run, or here if that is at a URL. No file has it yet."""
    folder = output.local.parent if output.local else Path.cwd()
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (folder / f"{output.name}-labels{ending}.csv" for ending in endings)
    return shell.short_path(next(name for name in names if not name.exists()))


def _storage_flags(options: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """A value that may be a credential is left for the user to fill in."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _storage_flags(value, f"{prefix}{name}.")
            continue
        if isinstance(value, bool):
            value = str(value).lower()
        elif name not in _HARMLESS_OPTIONS:
            value = name.upper()
        yield from ("--storage-option", f"{prefix}{name}={value}")


def describe_run(output: Place, summary: dict[str, Any]) -> None:
    _describe_stages(summary)
    if sweep := summary.get("sweep"):
        _describe_sweep(sweep, _shown(output / f"k-{sweep['table'][0]['k']}"))
    _describe_sizes(run_folder.read_sizes(output))
    if summary.get("bounds"):
        say(SizeBounds(**summary["bounds"]).describe())
    if summary["parameters"].get("assignment") == "approximate":
        kind = "approximate" if summary["index_width"] else "exact, since an index would gain nothing here"
        agreement = summary["label_agreement"]
        say(f"Label agreement: {agreement:.2%} of a sample have their nearest centre. Labels are {kind}.")
    if summary["n_omitted"]:
        say(f"{summary['n_omitted']:,} rows with missing values were omitted, and are labelled -1.")


def describe_next_steps(output: Place, summary: dict[str, Any], storage_options: Mapping[str, Any]) -> None:
    for name in summary["files"]:
        if name == run_folder.REPORT:
            say(f"Report: {_shown(output / name)}")
        elif name.startswith("labels."):
            say(f"Labels: {_shown(output / name)}")
    flags = [] if output.local else _storage_flags(storage_options)
    say(f"To export the labels: {shell.mskm('export', _shown(output), '-o', _free_name(output), *flags)}")
