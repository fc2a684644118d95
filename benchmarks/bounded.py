"""Clusters of bounded size, against k-means-constrained and balanced e-means, and out of core.

The last part needs 5 GB of scratch space at its full size.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import zarr

from benchmarks.common import BLAS, dataset, in_own_process, machine, markdown, targets, timed
from benchmarks.processes import mskm
from mskm_dask import MultiSwapKMeans
from pipelines.datasets import data_folder

HEADINGS = ("Data", "Contender", "Seconds", "Cost a row", "Sizes")
# It pins versions of its own, so it may live in another environment.
CONSTRAINED = """
import sys, time
import numpy as np
from k_means_constrained import KMeansConstrained
rows, k = np.load(sys.argv[1]), int(sys.argv[2])
began = time.perf_counter()
model = KMeansConstrained(k, size_min=len(rows) // k, size_max=len(rows) // k, n_init=1, random_state=0).fit(rows)
np.savez(sys.argv[3], seconds=time.perf_counter() - began, centers=model.cluster_centers_, labels=model.labels_)
"""


def rows_of(name, n=None):
    """Shuffled, and in float32."""
    if name == "RNA":
        return np.random.default_rng(0).permutation(dataset(name))[:n].astype(np.float32)
    return np.array(np.load(data_folder() / f"{name}.npy", mmap_mode="r")[:n])


def judged(rows, seconds, centers, labels):
    """No contender's own figures are trusted."""
    sizes = np.bincount(labels, minlength=len(centers))
    parts = (slice(at, at + 10_000) for at in range(0, len(rows), 10_000))
    cost = sum(np.square(rows[at].astype(float) - centers[labels[at]]).sum() for at in parts)
    return {"seconds": float(seconds), "cost": cost / len(rows), "low": int(sizes.min()), "high": int(sizes.max())}


def ours(rows, k, low, high, seeds):
    """The medians over some seeds."""
    MultiSwapKMeans(k, size_max="1x", effort="low").fit(rows[: 40 * k])  # loads the kernels
    runs = []
    for seed in range(seeds):
        seconds, model = timed(partial(MultiSwapKMeans(k, size_min=low, size_max=high, random_state=seed).fit, rows))
        runs.append(judged(rows, seconds, model.cluster_centers_, model.labels_))
    medians = {key: statistics.median(run[key] for run in runs) for key in ("seconds", "cost")}
    return medians | {"low": min(run["low"] for run in runs), "high": max(run["high"] for run in runs)}


def constrained(rows, k, python):
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/rows.npy", rows)
        subprocess.run([python, "-c", CONSTRAINED, f"{folder}/rows.npy", str(k), f"{folder}/found.npz"], check=True)
        with np.load(f"{folder}/found.npz") as found:
            return judged(rows, found["seconds"], found["centers"], found["labels"])


def balanced_e_means(name, k):
    from faiss.contrib.e_means import NumpyEmeansBalanced

    rows = rows_of(name)
    model = NumpyEmeansBalanced(rows.shape[1], k, seed=0)
    seconds, (_, labels) = timed(lambda: (model.train(rows), model.assign(rows))[1])
    return judged(rows, seconds, model.centroids, labels.ravel())


def remembered(arguments, key, measure):
    """A peer's figures, measured only once if there is a file to keep them in."""
    path = arguments.peers
    known = json.loads(path.read_text()) if path and path.exists() else {}
    if key not in known:
        known[key] = measure()
        if path:
            path.write_text(json.dumps(known, indent=2))
    return known[key]


def show(case, runs):
    lines = [
        (case, name, f"{run['seconds']:.2f}", f"{run['cost']:.6g}", f"{run['low']:,} to {run['high']:,}")
        for name, run in runs.items()
    ]
    print(markdown(HEADINGS, lines), flush=True)


def against_constrained(name, n, k, arguments):
    rows = rows_of(name, n)
    case = f"{name}, {n:,} rows, k={k}"
    peer = remembered(arguments, case, partial(constrained, rows, k, arguments.constrained_python))
    equal = ours(rows, k, "1x", "1x", arguments.seeds)
    show(case, {"k-means-constrained": peer, "mskm-dask, equal": equal})
    return [
        (f"{case}: spread of sizes", equal["high"] - equal["low"], "≤", 0),
        (f"{case}: cost / k-means-constrained's", equal["cost"] / peer["cost"], "≤", 1),
        (f"{case}: speed-up", peer["seconds"] / equal["seconds"], "≥", 20),
    ]


def against_e_means(name, k, arguments):
    rows = rows_of(name)
    case = f"{name}, k={k}"
    peer = remembered(arguments, case, partial(in_own_process, BLAS, balanced_e_means, name, k))
    alike = ours(rows, k, peer["low"], peer["high"], arguments.seeds)
    equal = ours(rows, k, "1x", "1x", arguments.seeds)
    show(case, {"NumpyEmeansBalanced": peer, "mskm-dask, its range": alike, "mskm-dask, equal": equal})
    return [
        (f"{case}: rows beyond its range", max(peer["low"] - alike["low"], alike["high"] - peer["high"]), "≤", 0),
        (f"{case}: cost / e-means's", alike["cost"] / peer["cost"], "≤", 1),
        (f"{case}: time / e-means's", alike["seconds"] / peer["seconds"], "≤", 1),
        (f"{case}, equal: spread of sizes", equal["high"] - equal["low"], "≤", 1),
        (f"{case}, equal: time / e-means's", equal["seconds"] / peer["seconds"], "≤", 2),
    ]


def make_store(path, n):
    """Rows of glosses, resampled with a little noise."""
    glosses = rows_of("glosses")
    rng = np.random.default_rng(0)
    array = zarr.create_array(path, shape=(n, 256), chunks=(16_384, 256), dtype="f4", compressors=None)
    for at in range(0, n, 16_384):
        count = min(16_384, n - at)
        noise = 0.01 * rng.standard_normal((count, 256), "f4")
        array[at : at + count] = glosses[rng.integers(len(glosses), size=count)] + noise


def out_of_core(arguments):
    runs = {}
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        folder = Path(name)
        make_store(folder / "rows.zarr", arguments.rows)
        job = ("cluster", folder / "rows.zarr", "-k", str(arguments.k), "--set", "compute.memory_limit=1GB")
        for title, flags in (("free", ()), ("bounded", ("--size-max", "1.5x"))):
            run = mskm(*job, "-o", folder / title, *flags)
            summary = json.loads((folder / title / "summary.json").read_text())
            labels = zarr.open_array(folder / title / "result.zarr/labels", mode="r")[:]
            runs[title] = {
                "Seconds": run.seconds,
                "Reads": sum(stage["passes"] for stage in summary["stages"]),
                "Peak GB": run.peak_bytes / 1e9,
                "Cost a row": summary["cost"] / arguments.rows,
                "Largest cluster": np.bincount(labels).max(),
            }
            print(title, *(f"{s['name']} {s['seconds']:.1f} s ({s['passes']})" for s in summary["stages"]), sep=", ")
    free, bounded = runs.values()
    lines = [(title, *(f"{value:.6g}" for value in run.values())) for title, run in runs.items()]
    print(markdown((f"{arguments.rows:,} rows, k={arguments.k:,}", *free), lines))
    return [
        ("Out of core: largest cluster", bounded["Largest cluster"], "≤", np.ceil(1.5 * arguments.rows / arguments.k)),
        ("Out of core: peak GB", bounded["Peak GB"], "<", 1),
        ("Out of core: reads", bounded["Reads"], "≤", 10),
        ("Out of core: time / the free fit's", bounded["Seconds"] / free["Seconds"], "≤", 3),
    ]


PARTS = {
    "small-rna": partial(against_constrained, "RNA", 20_000, 25),
    "small-minilm": partial(against_constrained, "minilm", 10_000, 50),
    "rna": partial(against_e_means, "RNA", 100),
    "minilm": partial(against_e_means, "minilm", 256),
    "out-of-core": out_of_core,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--constrained-python", default=sys.executable, help="a Python with k-means-constrained")
    parser.add_argument("--peers", type=Path, help="a JSON file that keeps the peers' figures for later runs")
    parser.add_argument("--rows", type=int, default=4_000_000, help="out of core")
    parser.add_argument("-k", type=int, default=4096, help="out of core")
    parser.add_argument("--scratch", help="where to put the store; by default the system's temporary folder")
    arguments = parser.parse_args()
    print(machine())
    print(targets([row for part in arguments.parts for row in PARTS[part](arguments)]))


if __name__ == "__main__":
    main()
