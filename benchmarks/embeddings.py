"""Thousands of centres on wide rows: beside faiss and superkmeans, streamed, and on workers."""

import argparse
import contextlib
import json
import statistics
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import zarr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

from benchmarks.common import in_own_process, in_turns, machine, markdown, median_seconds, targets, timed
from benchmarks.contenders import E_MEANS, OURS, faiss_default, ours, super_kmeans
from benchmarks.processes import mskm
from mskm_dask import MultiSwapKMeans
from mskm_dask._kernels.simd import FEATURES
from pipelines.datasets import data_folder

CASES = {f"{n} k={k}": (n, k) for n, k in (("glosses", 1024), ("fashion", 1024), ("sift", 4096), ("glosses", 8192))}
CONTENDERS = OURS | {"faiss": faiss_default, "superkmeans": super_kmeans}
COSINE = {
    "mskm-dask cosine": partial(ours, "normal", metric="cosine"),
    "faiss spherical": partial(faiss_default, spherical=True),
}
QUICK_SECONDS = 10  # a quicker fit is the median of three


def rows_of(name):
    return np.load(data_folder() / f"{name}.npy").astype("f4", copy=False)


def assigned(rows, centers):
    """Exact labels by NumPy's matrix product."""
    halves, labels, step = 0.5 * np.einsum("ij,ij->i", centers, centers), [], max(256, 2**22 // len(centers))
    for at in range(0, len(rows), step):
        scores = rows[at : at + step] @ centers.T
        labels.append(np.subtract(scores, halves, out=scores).argmax(axis=1))
    return np.concatenate(labels)


def cost_of(rows, centers, cosine=False):
    """A row's mean cost, from differences in float64: no contender's own figure is trusted."""
    if cosine:
        rows, centers = (values / np.linalg.norm(values, axis=1, keepdims=True) for values in (rows, centers))
    labels, parts = assigned(rows, centers), (slice(at, at + 20_000) for at in range(0, len(rows), 20_000))
    squares = sum(np.square(rows[part] - centers[labels[part]], dtype="f8").sum() for part in parts)
    return squares / len(rows) / (1 + cosine)


def trial(contender):
    rows = np.random.default_rng(0).random((20_000, 128), "f4")
    fit = (CONTENDERS | E_MEANS).get(contender, lambda rows, k, seed: assigned(rows, rows[: 8 * k]))
    return median_seconds(partial(fit, rows, 256, 0), 3)


@cache
def fastest_kernels(contender):
    choices = [None, *["Haswell"] * ("avx2" in FEATURES), *["SkylakeX"] * ("avx512bw" in FEATURES)]
    return min(choices, key=lambda kernels: in_own_process(kernels, trial, contender))


def measure(contender, name, k):
    fit, rows = (CONTENDERS | COSINE)[contender], rows_of(name)
    fit(rows[:10_000], 256, 0)
    seconds, centers = timed(partial(fit, rows, k, 0))
    again = [timed(partial(fit, rows, k, 0))[0] for _ in range(2 * (seconds < QUICK_SECONDS))]
    blas = sorted({pool["architecture"] for pool in threadpool_info() if "architecture" in pool})
    return statistics.median([seconds, *again]), centers, blas


def run(contender, name, k):
    kernels = None if contender.startswith("mskm") else fastest_kernels(contender.split()[0])
    seconds, centers, blas = in_own_process(kernels, measure, contender, name, k)
    cost = cost_of(rows_of(name), centers, contender in COSINE)
    print(f"{name} k={k}, {contender}: {seconds:.2f} s, {cost:.6g} a row, BLAS {blas}", flush=True)
    return seconds, cost


def peers(arguments):
    found = {case: {who: run(who, *CASES[case]) for who in CONTENDERS} for case in arguments.cases}
    lines = [
        (who, *(f"{own[who][1] / own['faiss'][1] - 1:+.2%} · {own[who][0]:.3g} s" for own in found.values()))
        for who in CONTENDERS
    ]
    print(
        markdown(("", *found), [*lines, ("faiss's cost a row", *(f"{own['faiss'][1]:.6g}" for own in found.values()))])
    )
    rows = []
    for case, own in found.items():
        (name, k), (low, normal, high, faiss, quick) = CASES[case], map(np.array, own.values())
        rows += [
            (f"{case}, normal: cost / faiss", (normal / faiss)[1], "≤", 0.998),
            (f"{case}, normal: speed-up over faiss", (faiss / normal)[0], "≥", 3 if k < 4096 else 8),
            (f"{case}, low: time / superkmeans", (low / quick)[0], "≤", 1),
            (f"{case}, low: cost / superkmeans", (low / quick)[1], "<", 1),
            (f"{case}, high: cost / faiss", (high / faiss)[1], "≤", {"glosses": 0.993, "sift": 0.995}.get(name, 1)),
            (f"{case}, high: time / faiss", (high / faiss)[0], "<", 1),
        ]
    return rows


def cosine_over_euclidean(name, k):
    rows, fits = rows_of(name), (COSINE["mskm-dask cosine"], CONTENDERS["mskm-dask normal"])
    return np.divide(*in_turns(*(partial(fit, rows, k, 0) for fit in fits), repeats=3))


def cosine(arguments):
    (_, our_cost), (_, their_cost) = (run(who, "glosses", 1024) for who in COSINE)
    ratio = in_own_process(None, cosine_over_euclidean, "glosses", 1024)
    return [
        ("cosine: cost / spherical faiss", our_cost / their_cost, "≤", 1),
        ("cosine: time / Euclidean", ratio, "≤", 1.15),
    ]


def predicting(name, k):
    rows, square = rows_of(name)[:200_000], np.ones((4096, 4096), "f4")
    model = MultiSwapKMeans(k, effort="low", random_state=0).fit(rows[: 20 * k])
    product = 2 * 4096**3 / median_seconds(partial(np.matmul, square, square), 3)
    return 2 * rows.size * k / median_seconds(partial(model.predict, rows), 3), product


def exact(arguments):
    rows = []
    for name, k in (("sift", 1024), *CASES.values()):
        rate, product = in_own_process(fastest_kernels("numpy"), predicting, name, k)
        print(f"{name} k={k}: predict {rate / 1e9:.0f}, matrix product {product / 1e9:.0f} GFLOP/s", flush=True)
        rows.append((f"{name} k={k}: predict / matrix product", rate / product, "≥", 0.85))
    return rows


def resampled(folder, n):
    """Glosses, drawn again and again with noise of about a third of their length."""
    path, source, rng = Path(folder, f"glosses-{n}.zarr"), rows_of("glosses"), np.random.default_rng(0)
    if not path.exists():
        array = zarr.create_array(path, shape=(n, 256), chunks=(16_384, 256), dtype="f4")
        for at in range(0, n, 4 * 16_384):
            rows = source[rng.integers(len(source), size=min(4 * 16_384, n - at))]
            array[at : at + len(rows)] = rows + 0.02 * rng.standard_normal(rows.shape, "f4")
    return path


def numpy_seconds(path, k):
    """For all rows, from as many as take some ten seconds."""
    array = zarr.open(path, mode="r")
    rows = array[: 3 * 10**9 // k]
    return timed(partial(assigned, rows, rows[:k]))[0] * array.shape[0] / len(rows)


def streamed(n, k, limit, allowed, arguments):
    path, output = resampled(arguments.scratch, n), Path(arguments.scratch, "run")
    done = mskm("cluster", path, "-k", str(k), "-o", output, "--overwrite", "--set", f"compute.memory_limit={limit}GB")
    summary = json.loads((output / "summary.json").read_text())
    floor, case = in_own_process(fastest_kernels("numpy"), numpy_seconds, path, k), f"{n:,} rows, k={k:,}"
    stages = {stage["name"]: round(stage["seconds"], 1) for stage in summary["stages"]}
    print(f"{case}: {done.seconds:.0f} s {stages}, {summary['cost'] / n:.5f} a row; NumPy {floor:.0f} s", flush=True)
    return [
        (f"{case}: passes", sum(stage["passes"] for stage in summary["stages"]), "≤", 6),
        (f"{case}: peak GB", done.peak_bytes / 1e9, "<", limit),
        (f"{case}: time / NumPy's assignment", done.seconds / floor, "≤", allowed),
    ]


def on_workers(count):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": "4GB"}
    with LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster, Client(cluster):
        path = data_folder() / "sift.npy"
        MultiSwapKMeans(512, effort="low").fit(path)
        return timed(lambda: MultiSwapKMeans(4096, random_state=0).fit(path).cluster_centers_)


def workers(arguments):
    """They take turns, because a shared machine's speed drifts."""
    seconds, centers = zip(*(on_workers(count) for count in (1, 2) * 3), strict=True)
    print(f"sift k=4096, on one worker and on two in turn: {', '.join(f'{s:.1f}' for s in seconds)} s", flush=True)
    return [
        ("Two workers over one", statistics.median(np.divide(seconds[::2], seconds[1::2])), "≥", 1.6),
        ("Values that differ", np.sum(np.array(centers) != centers[0]), "≤", 0),
    ]


PARTS = {
    "peers": peers,
    "cosine": cosine,
    "exact": exact,
    "streamed": partial(streamed, 4_000_000, 4096, 1, 5),
    "huge": partial(streamed, 2_500_000, 50_000, 2, 2),
    "workers": workers,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), help="for the part `peers`")
    parser.add_argument("--scratch", help="a folder that keeps the generated stores, which take 6 GB")
    arguments = parser.parse_args()
    print(machine(), flush=True)
    with contextlib.nullcontext(arguments.scratch) if arguments.scratch else tempfile.TemporaryDirectory() as folder:
        arguments.scratch = folder
        for part in arguments.parts:
            print(targets(PARTS[part](arguments)), flush=True)


if __name__ == "__main__":
    main()
