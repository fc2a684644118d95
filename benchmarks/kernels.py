"""Lloyd and the paper's swap steps beside scikit-learn's Lloyd, and the kernels beside matrix multiplication."""

import itertools
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask
import numpy as np
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_limits

from benchmarks.common import dataset, machine, markdown, median_seconds, targets, timed
from mskm_dask import MultiSwapKMeans, kmeans_plusplus, lloyd, local_search
from mskm_dask._passes.assignment import assign, labels
from mskm_dask._passes.points import SourcePoints
from mskm_dask._passes.swaps import single_removals
from mskm_dask._read.opening import open_source
from pipelines.datasets import data_folder

ITERATIONS, STEPS = 20, 50


def matmul_gflops(dtype):
    matrix = np.random.default_rng(0).random((1500, 1500)).astype(dtype)
    with threadpool_limits(1):
        return 2e-9 * 1500**3 / median_seconds(lambda: matrix @ matrix)


def kernel_gflops(sweep, rows, centers):
    """On one thread, counting two operations for each row, feature and centre."""
    with dask.config.set(num_workers=1):
        points = SourcePoints(open_source(rows)).keep_if_it_fits()
        return 2e-9 * rows.size * len(centers) / median_seconds(lambda: sweep(points, centers))


def lloyd_cases():
    peak, table, speedups, iteration = {dtype: matmul_gflops(dtype) for dtype in ("float32", "float64")}, [], [], {}
    for name, k, dtype in itertools.product(("RNA", "KDD-BIO"), (25, 100), peak):
        rows = dataset(name).astype(dtype)
        centers = kmeans_plusplus(rows, k, random_state=0)[0]
        peer, own = (
            KMeans(k, init=centers, max_iter=ITERATIONS, tol=0),
            partial(lloyd, rows, centers, max_iter=ITERATIONS, tol=0),
        )
        theirs, ours = median_seconds(partial(peer.fit, rows)), median_seconds(own)
        assert peer.n_iter_ == len(own().history) - 1 == ITERATIONS
        # The difference between two lengths leaves out scikit-learn's set-up.
        longer = median_seconds(partial(peer.set_params(max_iter=2 * ITERATIONS).fit, rows), 3)
        iteration[name, k, dtype] = min(theirs / ITERATIONS, (longer - theirs) / (peer.n_iter_ - ITERATIONS))
        rates = (
            (kernel_gflops(labels, rows, centers), peak["float32"]),
            (kernel_gflops(assign, rows, centers), peak["float32"]),
            (kernel_gflops(single_removals, rows, centers), peak["float64"]),
        )
        speedups.append(theirs / ours)
        times = (f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{theirs / ours:.1f}×")
        table.append((name, k, dtype, *times, *(f"{rate:.0f} ({rate / top:.0%})" for rate, top in rates)))
    print(
        f"Matrix multiply on one thread: {peak['float32']:.0f} GFLOP/s in float32, {peak['float64']:.0f} in float64.\n"
    )
    print(
        markdown(
            ("Data", "k", "Type", "Ours, ms", "scikit-learn, ms", "Speed-up", "Labels", "With sums", "Exact"),
            table,
        )
    )
    return speedups, iteration


def search_seconds(method, p, dtype="float64"):
    rows = dataset("RNA").astype(dtype)
    centers = kmeans_plusplus(rows, 25, random_state=0)[0]
    return median_seconds(
        lambda: local_search(rows, centers, method=method, swap_size=p, n_steps=STEPS, random_state=0), 3
    )


def command_seconds():
    """The rna.yaml command with empty caches, then again; and --help."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "pipelines.cluster",
            Path(__file__).parent.parent / "configs/rna.yaml",
            "-o",
            f"{folder}/run",
        ]
        run = partial(
            subprocess.run,
            env=os.environ | {"NUMBA_CACHE_DIR": folder, "MSKM_CACHE_DIR": folder, "MSKM_DATA_DIR": str(data_folder())},
            check=True,
            capture_output=True,
        )
        return [timed(partial(run, [*command, flag]))[0] for flag in ("--overwrite", "--overwrite", "--help")]


START_UP = """
import time
began = time.perf_counter()
import numpy, {0}
{0}.{1}(8, random_state=0).fit(numpy.random.default_rng(0).random((10_000, 8)))
print(time.perf_counter() - began)
"""


def start_up():
    """From the first import to the end of a small fit, in new processes that take turns with scikit-learn's."""

    def seconds(*names):
        whole, printed = timed(partial(subprocess.check_output, [sys.executable, "-c", START_UP.format(*names)]))
        return float(printed), whole

    turns = [(seconds("mskm_dask", "MultiSwapKMeans"), seconds("sklearn.cluster", "KMeans")) for _ in range(12)]
    (ours, our_whole), (theirs, their_whole) = np.median(turns[1:], axis=0)
    print(f"Import and a fit on 10,000 × 8: {ours:.2f} s, and {theirs:.2f} s with scikit-learn.")
    print(f"With the interpreter's start and exit: {our_whole:.2f} s and {their_whole:.2f} s.")
    return ours / theirs


def main():
    print(machine())
    speedups, iteration = lloyd_cases()
    stages = MultiSwapKMeans(25, method="greedy", swap_size=10, random_state=0).fit(dataset("RNA"))._model.stages
    first, warm, help_ = command_seconds()
    steps = [
        (
            f"Greedy step, p=7, {dtype}, in scikit-learn iterations",
            search_seconds("greedy", 7, dtype) / STEPS / iteration["RNA", 25, dtype],
            "≤",
            3,
        )
        for dtype in ("float64", "float32")
    ]
    rows = [
        ("Lloyd speed-up, geometric mean", statistics.geometric_mean(speedups), "≥", 2),
        ("Lloyd speed-up, worst case", min(speedups), "≥", 1.2),
        *steps,
        ("Passes a greedy step, p=10", next(s.passes for s in stages if s.name == "search") / STEPS, "≤", 4),
        ("Exhaustive / greedy time, p=3", search_seconds("exhaustive", 3) / search_seconds("greedy", 3), "≤", 3),
        ("rna.yaml, first time, s", first, "≤", 45),
        ("rna.yaml, compiled and ingested, s", warm, "≤", 6),
        ("Import and a small fit / scikit-learn's", start_up(), "≤", 1.2),
        ("--help, s", help_, "≤", 0.5),
    ]
    print(targets(rows))


if __name__ == "__main__":
    main()
