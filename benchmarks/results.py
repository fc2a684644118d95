"""partial_fit, predict on one row, the export by cluster and the report: python -m benchmarks.results [PART...]

`--vectors FILE.npy` adds real embeddings to the partial_fit table.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import psutil
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.metrics import pairwise_distances_argmin_min

from benchmarks.common import dataset, machine, markdown, targets
from mskm_dask import MultiSwapKMeans, open_data
from mskm_dask._model.publish import Output, write_runs
from mskm_dask._report.page import render
from mskm_dask._store.place import Place
from mskm_dask._types.model import ByRow
from mskm_dask._types.source import RowNames


def clocked(function, *arguments):
    """Seconds on the wall and on the processor, and the result."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*arguments)
    return time.perf_counter() - wall, time.process_time() - cpu, result


def cost(rows, centers):
    """By scikit-learn, in float64."""
    parts = (rows[at : at + 50_000].astype(float) for at in range(0, len(rows), 50_000))
    return sum(np.square(pairwise_distances_argmin_min(part, centers.astype(float))[1]).sum() for part in parts)


def fit(k, seed, rows):
    return MultiSwapKMeans(k, random_state=seed).fit(rows).cluster_centers_


def feed(kind, k, seed, batches):
    model = kind(k, random_state=seed)
    for batch in batches:
        model.partial_fit(batch)
    return model.cluster_centers_


def medians(rows, seeds, function):
    runs = [clocked(function, seed) for seed in range(seeds)]
    return np.median([(wall, cpu, cost(rows, centers)) for wall, cpu, centers in runs], axis=0)


def stream_lines(name, rows, k, seeds):
    feed(MultiSwapKMeans, k, 0, np.array_split(rows[:100_000], 10))  # loads the kernels
    whole = medians(rows, seeds, lambda seed: fit(k, seed, rows))
    for order, index in (
        ("shuffled", np.random.default_rng(0).permutation(len(rows))),
        ("sorted", rows[:, 0].argsort()),
    ):
        batches = [rows[part] for part in np.array_split(index, 100)]
        ours, peer = (
            medians(rows, seeds, lambda seed, kind=kind, batches=batches: feed(kind, k, seed, batches)) / whole
            for kind in (MultiSwapKMeans, MiniBatchKMeans)
        )
        figures = [text for r in (ours, peer) for text in (f"{r[2] - 1:+.2%}", f"{r[0]:.1f}× ({r[1]:.1f}×)")]
        yield f"{name} k={k}", order, f"{whole[0]:.3g} s", *figures


def stream(arguments):
    cases = [(name, dataset(name), k, 5) for name, k in (("RNA", 25), ("RNA", 100), ("KDD-BIO", 25), ("Birch1", 100))]
    cases += [(path.stem, np.load(path), 256, 1) for path in arguments.vectors]
    headings = ("Data", "Order", "fit", "partial_fit: cost", "time (CPU)", "MiniBatchKMeans: cost", "time (CPU)")
    return markdown(headings, [line for case in cases for line in stream_lines(*case)])


def one_row(arguments):
    lines, rng = [], np.random.default_rng(0)
    for k, d, dtype, named in (
        (25, 8, "f8", False),
        (25, 8, "f8", True),
        (256, 384, "f4", False),
        (4096, 768, "f4", False),
    ):
        rows = rng.normal(size=(k + 1, d)).astype(dtype)
        data = pd.DataFrame(rows).add_prefix("c") if named else rows
        ours = MultiSwapKMeans(k, init=rows[:k], method="none", max_iter=0).fit(data)
        models, row = (ours, KMeans(k, init=rows[:k], max_iter=1).fit(data)), data[k:]
        turns = [[timeit.timeit(lambda m=m, row=row: m.predict(row), number=1) for m in models] for _ in range(300)]
        mine, theirs = (1e6 * statistics.median(times) for times in zip(*turns, strict=True))
        lines.append(
            (k, d, "pandas" if named else "NumPy", f"{mine:.0f} µs", f"{theirs:.0f} µs", f"{mine / theirs:.2f}")
        )
    return markdown(("k", "Features", "Row", "mskm-dask", "scikit-learn", "Ratio"), lines)


def many_clusters(k=10_000, d=384):
    rows = np.random.default_rng(0).standard_normal((5 * k, d), "f4")
    frame = pd.DataFrame({"vector": list(rows), "id": [f"{i:036d}" for i in range(len(rows))]})
    return MultiSwapKMeans(k, init=rows[:k], method="none", max_iter=0).fit(open_data(frame, id_column="id"))


def export(arguments):
    """Of random labels and distances, which is the worst order."""
    n, rng = arguments.labels, da.random.default_rng(0)
    by_row = ByRow(rng.integers(10_000, size=n, chunks=2**20, dtype="i4"), rng.random(n, chunks=2**20).astype("f4"))
    model = many_clusters(d=2)._model
    model.exemplars, model.n_rows = None, n
    with tempfile.TemporaryDirectory() as scratch:
        write_runs([Output(Place.of(f"{scratch}/run"), model, {})], [by_row], RowNames(), report=False)
        command = [Path(sys.executable).with_name("mskm"), "export", "run", "-o", "out", "--by-cluster"]
        began, peak, cpu = time.perf_counter(), 0, 0.0
        with psutil.Popen(command, cwd=scratch, stdout=subprocess.DEVNULL) as process:
            while process.status() != psutil.STATUS_ZOMBIE:
                peak, cpu = max(peak, process.memory_info().rss), sum(process.cpu_times()[:2])
                time.sleep(0.1)
        seconds, files = time.perf_counter() - began, list(Path(scratch, "out").glob("*/*"))
        size = sum(path.stat().st_size for path in files)
    line = (
        f"{n:,}",
        f"{len(files):,}",
        f"{seconds:.0f} s",
        f"{cpu:.0f} s",
        f"{peak / 1e6:.0f} MB",
        f"{size / 1e6:.0f} MB",
    )
    return markdown(("Labels", "Files", "Time", "CPU", "Peak memory", "Written"), [line])


def report(arguments):
    model = many_clusters()
    ids = np.asarray(model._row_names.ids)[model.exemplars_]
    wall, cpu, page = clocked(render, model._model, np.bincount(model.labels_, minlength=10_000), ids, None, {})
    size = targets([("report at k=10,000, in MB", len(page.encode()) / 1e6, "<", 5)])
    return f"{size}\nMade in {wall:.1f} s ({cpu:.1f} s of CPU), for 384 features and ids of 36 letters.\n"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stream, one_row, export, report)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--vectors", type=Path, action="append", default=[])
    parser.add_argument("--labels", type=int, default=10**8)
    given = parser.parse_args()
    print(machine(), end="\n\n")
    for chosen in given.parts:
        print(parts[chosen](given), flush=True)
