"""What a streamed pass costs beyond its storage: decoding, the delay of an object store, and scheduling."""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import dask.array as da
import numcodecs
import numpy as np
import zarr
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from benchmarks import s3
from benchmarks.common import in_turns, machine, markdown, targets
from mskm_dask import cost
from mskm_dask._runtime import blocks

K, FEATURES, DELAY = 25, 8, 0.05
CENTERS = np.random.default_rng(1).normal(size=(K, FEATURES))
NOISY_VALUES = 81_920_000
NOISY_LAYOUTS = {  # the features, and the shape of a chunk
    "chunks of 16 MB": (8, (500_000, 8)),
    "chunks of 5 MB": (128, (10_000, 128)),
    "zarr's own chunks, which split the columns": (32, "auto"),
}


def store(where, n_chunks, rows, **options):
    """float32 under zarr's default compression, rounded so that there is something to compress."""
    array = zarr.create_array(where, shape=(n_chunks * rows, FEATURES), chunks=(rows, FEATURES), dtype="f4", **options)
    values = np.random.default_rng(0).standard_normal((max(rows, 500_000), FEATURES), "f4").round(2)
    for at in range(0, array.shape[0], len(values)):
        array[at : at + len(values)] = values[: array.shape[0] - at]
    return array


def only_decode(folder):
    """Read and decode the chunks of a store on all cores, and drop each."""
    with ThreadPoolExecutor(CPU_COUNT) as pool:
        list(pool.map(lambda file: len(numcodecs.Zstd().decode(file.read_bytes())), sorted(folder.glob("c/*/*"))))


def two_workers():
    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")


def decoding(folder):
    """Rounded values decode slowly, which hides what else a pass spends: `noisy` has the stricter test."""
    array = store(folder / "local.zarr", 40, 500_000)
    floor, ours = in_turns(partial(only_decode, folder / "local.zarr"), partial(cost, array, CENTERS))
    return [("A pass over 640 MB of zstd / only reading and decoding", ours, floor, 1.6)]


def noisy(folder):
    """Values that hardly compress, as embeddings do."""
    found = []
    rng = np.random.default_rng(0)
    values = rng.standard_normal(NOISY_VALUES, "f4")
    for name, (features, chunks) in NOISY_LAYOUTS.items():
        rows = values.reshape(-1, features)
        centers = rng.normal(size=(K, features))
        array = zarr.create_array(folder / "noisy.zarr", data=rows, chunks=chunks, overwrite=True)
        decoded, in_memory, ours = in_turns(
            partial(only_decode, folder / "noisy.zarr"), partial(cost, rows, centers), partial(cost, array, centers)
        )
        what = f"328 MB of noisy zstd, {features} features, {name} / decoding plus the pass in memory"
        found.append((what, ours, decoded + in_memory, 1.25))
    return found


def delay(folder):
    def one_pass(array, seconds):
        server.fault = lambda method, path: time.sleep(seconds)
        cost(array, CENTERS)

    found = []
    with s3.serve() as server:
        array = store(f"s3://{s3.BUCKET}/x.zarr", 100, 125_000, storage_options=server.options)
        passes = partial(one_pass, array, DELAY), partial(one_pass, array, 0)
        found.append(("400 MB from S3 on threads, with 50 ms a request / without", *in_turns(*passes, repeats=3), 1.5))
        with two_workers() as cluster, Client(cluster):
            found.append(("The same on two workers", *in_turns(*passes, repeats=3), 1.5))
    return found


def scheduling(folder):
    """Each chunk of one row is a block of its own, as a chunk of a large store would be."""
    array = zarr.create_array(folder / "tiny.zarr", shape=(10_000, FEATURES), chunks=(1, FEATURES), dtype="f4")
    for row in range(10_000):
        (file := folder / f"tiny.zarr/c/{row}/0").parent.mkdir(parents=True)
        file.write_bytes(numcodecs.Zstd().encode(np.full(FEATURES, row, "f4")))
    inputs = {"zarr chunks": array, "Dask chunks": da.ones(array.shape, "f4", chunks=array.chunks)}
    with mock.patch.object(blocks, "block_rows", return_value=1), two_workers() as cluster, Client(cluster):
        seconds = in_turns(*(partial(cost, rows, CENTERS) for rows in inputs.values()), repeats=3)
    return [(f"10,000 {name} on two workers, s", found, 1, 3) for name, found in zip(inputs, seconds, strict=True)]


PARTS = {part.__name__: part for part in (decoding, noisy, delay, scheduling)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parts = parser.parse_args().parts
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        rows = [row for part in parts for row in PARTS[part](Path(name))]
    print(
        markdown(("Ratio", "Seconds", "Against"), [(what, f"{a:.2f}", f"{b:.2f}") for what, a, b, _ in rows if b != 1])
    )
    print(targets([(what, a / b, "≤", goal) for what, a, b, goal in rows]))


if __name__ == "__main__":
    main()
