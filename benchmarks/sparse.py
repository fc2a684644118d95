"""Sparse rows against scikit-learn and sparsekmeans: time, cost and memory, in memory and from disk.

    python -m benchmarks.sparse [--cases entries-100 ...] [--parts normal low ...] [--rows N] [--results FILE]

It needs entries_tfidf.npz and glosses_tfidf.npz in the data folder. Each part runs in a process of its own, and is
printed and added to the results file as soon as it ends. So parts can be run one at a time, and the targets are judged
on all that the file holds.
"""

import argparse
import json
import multiprocessing
import os
import resource
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
import scipy.sparse

from benchmarks.common import machine, targets, timed
from benchmarks.processes import mskm
from mskm_dask import MultiSwapKMeans
from pipelines.datasets import data_folder


class Case(NamedTuple):
    name: str
    k: int
    rows: int | None = None  # only the first so many
    speedup: float = 25  # over scikit-learn, that `normal` is to reach


CASES = {
    "entries-100": Case("entries", 100),
    "entries-1000": Case("entries", 1000),
    "glosses-100": Case("glosses", 100),
    "glosses-50": Case("glosses", 50, rows=100_000, speedup=12),  # scikit-learn needs few iterations here
}
PARTS = ("normal", "low", "MiniBatchKMeans", "sparsekmeans", "scikit-learn")
COPIES, LIMIT, PATIENCE = (3, 30), 10**9, 600


def matrix(name, rows):
    whole = scipy.sparse.load_npz(data_folder() / f"{name}_tfidf.npz")
    return whole[:rows] if rows else whole


def exact_cost(X, centers):
    """A row's mean, in float64, by SciPy: no contender's own figure is trusted."""
    X, best = X.astype(np.float64), np.full(X.shape[0], np.inf)
    for at in range(0, len(centers), 50):
        some = np.ascontiguousarray(centers[at : at + 50].T, np.float64)
        best = np.minimum(best, (np.square(some).sum(axis=0) - 2 * (X @ some)).min(axis=1))
    return float((best.sum() + np.square(X.data).sum()) / X.shape[0])


def contender(part):
    """A function from rows and k to a function that gives the centres. Fitting includes labelling."""
    if part == "sparsekmeans":
        from sparsekmeans import LloydKmeans

        def fit(X, k):
            model = LloydKmeans(n_clusters=k, n_threads=os.cpu_count(), random_state=0)
            model.fit(X.astype(np.float64))
            return lambda: (
                model.centroids.to_dense(fill_value=0) if hasattr(model.centroids, "to_dense") else model.centroids
            )

        return fit
    from sklearn.cluster import KMeans, MiniBatchKMeans

    def fit(X, k):
        kind = {"scikit-learn": KMeans, "MiniBatchKMeans": MiniBatchKMeans}.get(part)
        model = (kind(k, random_state=0) if kind else MultiSwapKMeans(k, effort=part, random_state=0)).fit(X)
        return lambda: model.cluster_centers_

    return fit


def _measure(case, part, rows, pipe):
    name, k, most_rows, _ = CASES[case]
    fit = contender(part)
    process = psutil.Process()
    imported = process.memory_info().rss
    fit(scipy.sparse.random(400, 200, 0.03, "csr", np.float32, 0), 4)  # compiles, or loads compiled code
    warm = process.memory_info().rss
    X = matrix(name, rows or most_rows)
    pipe.send("started")
    before = sum(process.cpu_times()[:2])
    seconds, centers = timed(lambda: fit(X, k))
    found = {"seconds": seconds, "cpu": sum(process.cpu_times()[:2]) - before}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    pipe.send("fitted")
    size = X.data.nbytes + X.indices.nbytes + X.indptr.nbytes + k * X.shape[1] * X.dtype.itemsize
    memory = {"memory": (peak - imported) / size, "warm memory": (peak - warm) / size}
    pipe.send(found | memory | {"cost": exact_cost(X, centers())})


def in_memory(case, part, rows):
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    child = context.Process(target=_measure, args=(case, part, rows, theirs))
    child.start()
    theirs.close()
    try:
        ours.recv()
        if not ours.poll(PATIENCE):
            return {"seconds": PATIENCE, "stopped": True}
        ours.recv()
        return ours.recv()
    finally:
        child.kill()
        child.join()


def from_disk(copies, rows):
    """The command line on a sparse row store. Reads are counted as if the rows were never kept."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "parts").mkdir()
        scipy.sparse.save_npz(folder / "parts/0.npz", matrix("glosses", rows), compressed=False)
        for copy in range(1, copies):
            os.link(folder / "parts/0.npz", folder / f"parts/{copy}.npz")
        os.environ["MSKM_CACHE_DIR"] = str(folder / "cache")
        converted = mskm("ingest", folder / "parts", "-o", folder / "rows.zarr")
        config = {"data": {"source": str(folder / "rows.zarr")}, "n_clusters": 100, "output": str(folder / "run")}
        (folder / "run.yaml").write_text(json.dumps(config | {"compute": {"memory_limit": LIMIT}}))
        done = mskm("cluster", folder / "run.yaml")
        summary = json.loads((folder / "run/summary.json").read_text())
    return {
        "seconds": done.seconds,
        "peak": done.peak_bytes,
        "reads": sum(stage["passes"] for stage in summary["stages"]),
        "cost": summary["cost"] / summary["n_rows"],
        "ingest seconds": converted.seconds,
        "ingest peak": converted.peak_bytes,
    }


def verdicts(results):
    """A peer that was stopped has no cost, and its time is a lower bound."""
    for case in CASES:
        normal, low, mini, graph, learn = (results.get(f"{case} {part}") for part in PARTS)
        for name, peer in (("scikit-learn", learn), ("sparsekmeans", graph)):
            if normal and peer and "cost" in peer:
                yield f"{case}: cost of normal over {name}'s", normal["cost"] / peer["cost"], "≤", 1
        if normal and learn:
            stopped = ", at least: it was stopped" * ("stopped" in learn)
            speedup = learn["seconds"] / normal["seconds"]
            yield f"{case}: scikit-learn's time over normal's{stopped}", speedup, "≥", CASES[case].speedup
        for what in ("seconds", "cost") if low and mini else ():
            if what in mini:
                yield f"{case}: {what} of low over MiniBatchKMeans'", low[what] / mini[what], "<", 1
        if normal:
            yield f"{case}: peak beyond the imports, over matrix and centres", normal["memory"], "≤", 3
            yield f"{case}: the same, with numba's compiler as an import", normal["warm memory"], "≤", 3
    few, many = (results.get(f"disk-{copies}") for copies in COPIES)
    if many:
        yield "30 copies: reads", many["reads"], "≤", 6
        yield "30 copies: peak memory over the limit", many["peak"] / LIMIT, "<", 1
    if few and many:
        yield "30 copies: time over that of 3", many["seconds"] / few["seconds"], "≤", 12


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cases = [*CASES, *(f"disk-{copies}" for copies in COPIES)]
    parser.add_argument("--cases", nargs="*", choices=cases, default=cases)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rows", type=int, help="only the first so many, for a trial")
    parser.add_argument("--results", type=Path, help="a JSON file that keeps results from run to run")
    options = parser.parse_args()
    results = json.loads(options.results.read_text()) if options.results and options.results.exists() else {}
    print(machine(), flush=True)
    for case in options.cases:
        for part in options.parts if case in CASES else [""]:
            found = in_memory(case, part, options.rows) if part else from_disk(int(case[5:]), options.rows)
            results[key := f"{case} {part}".strip()] = found
            print(f"{key}: {', '.join(f'{name} {value:.6g}' for name, value in found.items())}", flush=True)
            if options.results:
                options.results.write_text(json.dumps(results, indent=1))
    print(targets(list(verdicts(results))))


if __name__ == "__main__":
    main()
