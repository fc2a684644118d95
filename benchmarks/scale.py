"""Data larger than the memory budget: reads, time, memory, and how they grow. Needs 12 GB of scratch space."""

import argparse
import contextlib
import json
import statistics
import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr
from distributed import Client, LocalCluster

from benchmarks.common import dataset, exact_cost, machine, markdown, targets, timed
from benchmarks.contenders import PEERS
from benchmarks.processes import mskm
from mskm_dask import MultiSwapKMeans, kmeans_plusplus, lloyd

CHUNK_ROWS, K = 500_000, 25


def make_store(path, n):
    """RNA rows resampled with a little noise, in float32 under zarr's default compression."""
    rna, rng = dataset("RNA").astype("f4"), np.random.default_rng(0)
    array = zarr.create_array(path, shape=(n, 8), chunks=(CHUNK_ROWS, 8), dtype="f4")
    for at in range(0, n, CHUNK_ROWS):
        array[at : at + CHUNK_ROWS] = rna[rng.integers(len(rna), size=CHUNK_ROWS)] + 0.005 * rng.standard_normal(
            (CHUNK_ROWS, 8), "f4"
        )
    return array


class CountingStore(zarr.storage.WrapperStore):
    chunks_read = 0

    async def get(self, key, prototype, byte_range=None):
        CountingStore.chunks_read += key.startswith("c/")
        return await super().get(key, prototype, byte_range)


def against_dask_ml(path):
    array, found = zarr.open_array(CountingStore(zarr.storage.LocalStore(path, read_only=True)), mode="r"), {}

    def ours(rows):
        return MultiSwapKMeans(K, random_state=0).fit(rows).cluster_centers_

    for name, fit in (("mskm-dask", ours), ("dask-ml", lambda rows: PEERS["dask-ml"](rows, K, 0))):
        fit(da.from_zarr(array)[:CHUNK_ROWS])
        CountingStore.chunks_read = 0
        with dask.config.set({"mskm.memory_limit": "256MB"}):
            seconds, centers = timed(partial(fit, da.from_zarr(array)))
        found[name] = CountingStore.chunks_read / array.nchunks, seconds, exact_cost(array, centers)
    print(
        markdown(
            ("21 million rows", "Reads", "Seconds", "Cost"),
            [(n, f"{r:g}", f"{s:.1f}", f"{c:,.0f}") for n, (r, s, c) in found.items()],
        )
    )
    (reads, seconds, cost), (_, their_seconds, their_cost) = found.values()
    return [
        ("Reads of the data", reads, "≤", 8),
        ("Speed-up over dask-ml", their_seconds / seconds, "≥", 20),
        ("Cost / dask-ml's", cost / their_cost, "≤", 1),
    ]


def commands(folder):
    make_store(folder / "large.zarr", 250_000_000)
    make_store(folder / "tenth.zarr", 25_000_000)
    greedy = ("search.method=greedy", "search.n_steps=2", "lloyd.max_iter=2")
    cluster = ("compute.scheduler=local-cluster", "compute.workers=2", "compute.dashboard_address=127.0.0.1:0")
    runs, table = {}, []
    for name, store, settings in [
        ("0.8 GB, threads", "tenth", ()),
        ("8 GB, threads", "large", ()),
        ("8 GB, threads, greedy", "large", greedy),
        ("8 GB, two workers", "large", cluster),
        ("8 GB, two workers, greedy", "large", (*cluster, *greedy)),
    ]:
        job = ("cluster", folder / f"{store}.zarr", "-k", str(K), "-o", folder / "run", "--overwrite")
        runs[name] = run = mskm(*job, "--set", "compute.memory_limit=1GB", *settings)
        passes = sum(stage["passes"] for stage in json.loads((folder / "run/summary.json").read_text())["stages"])
        table.append((name, passes, f"{run.seconds:.1f}", f"{run.peak_bytes / 1e6:.0f}"))
        print(*table[-1], sep=", ", flush=True)
    print(markdown(("Whole command, limit 1 GB", "Passes", "Seconds", "Largest process, MB"), table))
    tenth, large, large_greedy, *on_workers = runs.values()
    return [
        ("8 GB on threads: peak GB", max(large.peak_bytes, large_greedy.peak_bytes) / 1e9, "<", 1),
        ("8 GB on workers: restarts", sum(run.output.count("Restarting") for run in on_workers), "≤", 0),
        ("Ten times the rows: time", large.seconds / tenth.seconds, "≤", 11),
        ("Ten times the rows: memory", large.peak_bytes / tenth.peak_bytes, "≤", 1.3),
    ]


@contextlib.contextmanager
def single_thread_workers(count):
    with LocalCluster(n_workers=count, threads_per_worker=1, dashboard_address="127.0.0.1:0") as own, Client(own):
        yield


def workers(path):
    """One and two workers take turns, because a shared machine's speed drifts."""
    rows, seconds = zarr.open_array(path, mode="r"), {1: [], 2: []}
    centers = kmeans_plusplus(rows[:CHUNK_ROWS], 100, random_state=0)[0]
    for count in (1, 2) * 3:
        with single_thread_workers(count):
            lloyd(rows, centers, max_iter=1)
            seconds[count].append(timed(lambda: lloyd(rows, centers, max_iter=150, tol=0))[0])
    for count, times in seconds.items():
        print(f"150 Lloyd iterations at k=100 on {count} worker(s): {', '.join(f'{s:.1f}' for s in times)} s.")
    return [("Two workers over one", statistics.median(np.divide(seconds[1], seconds[2])), "≥", 1.7)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--parts", nargs="+", choices=("dask-ml", "commands", "workers"), default=("dask-ml", "workers", "commands")
    )
    parser.add_argument("--scratch", help="where to put the stores; by default the system's temporary folder")
    arguments = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        folder, rows = Path(name), []
        make_store(store := folder / "21m.zarr", 21_000_000)
        parts = {
            "dask-ml": partial(against_dask_ml, store),
            "commands": partial(commands, folder),
            "workers": partial(workers, store),
        }
        for part in arguments.parts:
            rows += parts[part]()
    print(targets(rows))


if __name__ == "__main__":
    main()
