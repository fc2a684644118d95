"""Data, timing and output that the benchmarks share."""

import functools
import os
import platform
import statistics
import time
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_info

from mskm_dask import open_data
from pipelines.config import Data
from pipelines.datasets import data_folder, open_config_data


@functools.cache
def dataset(name):
    """In float64. RNA and KDD-BIO are min-max scaled."""
    if name in ("RNA", "KDD-BIO"):
        rows = open_config_data(Data(dataset={"RNA": "cod-rna", "KDD-BIO": "kdd-bio"}[name])).rows[:]
        return (rows - rows.min(axis=0)) / np.ptp(rows, axis=0)
    return open_data(data_folder() / f"{name.lower()}.data.gz").rows[:]


def exact_cost(rows, centers):
    """In float64 from differences, by SciPy: no contender's own figure is trusted."""
    parts = (rows[at : at + 100_000] for at in range(0, rows.shape[0], 100_000))
    return float(sum(cdist(part, centers, "sqeuclidean").min(axis=1).sum() for part in parts))


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def median_seconds(function, repeats=7):
    """Warm, and after a pause in which the spinning threads of another library go to sleep."""
    time.sleep(0.3)
    function()
    return statistics.median(timed(function)[0] for _ in range(repeats))


def machine():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(": ")[1] for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    )
    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    cpu = names[0] if names else platform.processor()
    return f"{cpu}, {os.cpu_count()} cores, BLAS kernels: {', '.join(sorted(kernels))}"


def markdown(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def targets(rows):
    """Rows of (what, measured, comparison, target) as a table with verdicts."""
    lines = [
        (
            what,
            f"{value:.5g}",
            f"{sign} {goal:g}",
            "yes" if {"≤": value <= goal, "<": value < goal, "≥": value >= goal}[sign] else "**no**",
        )
        for what, value, sign, goal in rows
    ]
    return markdown(("Target", "Measured", "Wanted", "Met"), lines)
