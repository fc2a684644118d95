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

from benchmarks.common import BLAS, dataset, in_own_process, in_turns, machine, markdown, median_seconds, targets, timed
from mskm_dask import MultiSwapKMeans, kmeans_plusplus, lloyd, local_search
from mskm_dask._passes.assignment import assign, labels
from mskm_dask._passes.points import SourcePoints
from mskm_dask._passes.swaps import single_removals
from mskm_dask._read.opening import open_source
from pipelines.datasets import data_folder

ITERATIONS, STEPS, SIDE = 20, 50, 1500


def kernel_cells(rows, centers):
    """GFLOP/s on one thread, at two operations for each row, feature and centre, in turns with matrix products.

    The last is the roofline: the rate if only reading the rows took time.
    """
    squares = [np.random.default_rng(0).random((SIDE, SIDE)).astype(dtype) for dtype in ("float32", "float64")]
    with dask.config.set(num_workers=1), threadpool_limits(1):
        points = SourcePoints(open_source(rows)).keep_if_it_fits()
        passes = [partial(sweep, points, centers) for sweep in (labels, assign, single_removals)]
        products = [partial(np.matmul, square, square) for square in squares]
        *own, single, double = in_turns(*passes, rows.reshape(-1).view("i4").max, *products, repeats=21)
    rates, peaks = 2e-9 * rows.size * len(centers) / np.array(own), 2e-9 * SIDE**3 / np.array([single, double])
    return [f"{rate:.0f} ({rate / peak:.0%})" for rate, peak in zip(rates, peaks[[0, 0, 1, 0]], strict=True)], peaks


def lloyd_cases():
    table, speedups, iteration, peaks = [], [], {}, []
    for name, k, dtype in itertools.product(("RNA", "KDD-BIO"), (25, 100), ("float32", "float64")):
        rows = dataset(name).astype(dtype, order="C")
        centers = kmeans_plusplus(rows, k, random_state=0)[0]
        peer = KMeans(k, init=centers, max_iter=ITERATIONS, tol=0)
        own = partial(lloyd, rows, centers, max_iter=ITERATIONS, tol=0)
        theirs, ours = median_seconds(partial(peer.fit, rows)), median_seconds(own)
        assert peer.n_iter_ == len(own().history) - 1 == ITERATIONS
        cells, peak = kernel_cells(rows, centers)
        # The difference between two lengths leaves out scikit-learn's set-up.
        longer = median_seconds(partial(peer.set_params(max_iter=2 * ITERATIONS).fit, rows), 3)
        iteration[name, k, dtype] = min(theirs / ITERATIONS, (longer - theirs) / (peer.n_iter_ - ITERATIONS))
        speedups.append(theirs / ours)
        peaks.append(peak)
        table.append((name, k, dtype, f"{1e3 * ours:.0f}", f"{1e3 * theirs:.0f}", f"{theirs / ours:.1f}×", *cells))
    print("Matrix product on one thread: {:.0f} GFLOP/s in float32, {:.0f} in float64.\n".format(*np.median(peaks, 0)))
    headings = ("Ours, ms", "scikit-learn, ms", "Speed-up", "Labels", "With sums", "Exact", "Memory's limit")
    print(markdown(("Data", "k", "Type", *headings), table))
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
    in_own_process(BLAS, main)
