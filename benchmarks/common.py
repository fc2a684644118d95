"""Data, timing and output that the benchmarks share."""

import functools
import multiprocessing
import os
import platform
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.datasets import load_sample_image
from threadpoolctl import threadpool_info

from mskm_dask import open_data
from mskm_dask._kernels.simd import FEATURES
from pipelines.config import Data
from pipelines.datasets import data_folder, open_config_data

BLAS = "SkylakeX" if "avx512bw" in FEATURES else None  # some builds of OpenBLAS take a processor for a far older one


def traffic(n=300_000):
    """Like a log of connections: mostly floods of equal rows, and byte counts that span nine orders of magnitude."""
    rng, rows = np.random.default_rng(6), np.zeros((n, 10))
    kind = rng.choice(4, n, p=[0.55, 0.22, 0.22, 0.01])
    flood, probe, usual, bulk = (kind == i for i in range(4))
    drawn = functools.partial(rng.lognormal, size=n)
    rows[:, 0] = (rng.random(n) < 0.025) * np.minimum(drawn(6, 2.2), 6e4)
    rows[:, 1] = np.select([flood, probe, usual], [rng.choice([520, 1032], n), 0, drawn(5.5, 1.3)], drawn(8, 2.8))
    rows[:, 2] = np.select([usual, bulk], [drawn(7, 1.7), drawn(6, 3)], 0)
    rows[:, 3] = np.select([flood, probe], [511, rng.integers(100, 300, n)], drawn(1.5, 1))
    rows[:, 4] = np.where(flood, 511, drawn(2, 1))
    rows[:, 5:7] = np.where(kind[:, None] < 2, 255, rng.integers(0, 255, (n, 2)))
    rows[:, 7:] = rng.random((n, 3))
    for column, count, size in ((1, 60, 5.13e6), (2, 15, 5.15e6), (1, 1, 6.9e8)):
        rows[rng.integers(n, size=count), column] = rng.normal(size, 3e3, count)
    return rows.round(2)


@functools.cache
def dataset(name):
    """In float64. RNA and KDD-BIO are min-max scaled, unless the name says otherwise."""
    if known := {"RNA": "cod-rna", "KDD-BIO": "kdd-bio"}.get(name.removesuffix(" unscaled")):
        rows = open_config_data(Data(dataset=known)).rows[:]
        return rows if name.endswith("unscaled") else (rows - rows.min(axis=0)) / np.ptp(rows, axis=0)
    if name == "Pixels":
        return load_sample_image("china.jpg").reshape(-1, 3) / 255
    if name == "Intrusion":
        return open_data(data_folder() / "Intrusion.zip").rows[:]
    return traffic() if name == "Traffic" else open_data(data_folder() / f"{name.lower()}.data.gz").rows[:]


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


def in_turns(*functions, repeats=5):
    """Median seconds, after a warm-up. They take turns, because a shared machine's speed drifts."""
    seconds = [[timed(function)[0] for function in functions] for _ in range(1 + repeats)]
    return [statistics.median(column) for column in zip(*seconds[1:], strict=True)]


def own_process(kernels):
    """So that no other library's threads are about. OpenBLAS reads `kernels` as it loads; None leaves it the choice."""
    with mock.patch.dict(os.environ, OPENBLAS_CORETYPE=kernels or ""):
        for name in ("OPENBLAS_L2_SIZE", *["OPENBLAS_CORETYPE"] * (not kernels)):
            os.environ.pop(name, None)
        pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        pool.submit(int).result()  # starts it
    return pool


def in_own_process(kernels, function, *arguments):
    with own_process(kernels) as pool:
        return pool.submit(function, *arguments).result()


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
