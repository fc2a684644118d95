"""What more workers cost the driver: its processor time, and the bytes that travel, for glosses at k=4,096 from zarr.

The scheduler runs in the driver's process. All bytes on the loopback interface count, so nothing else may use it.
"""

import argparse
import tempfile
import time
from pathlib import Path

import dask
import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster

from benchmarks.common import machine, markdown, targets, timed
from benchmarks.embeddings import rows_of
from mskm_dask import MultiSwapKMeans

K = 4096


def loopback_bytes():
    return sum(each.bytes_sent for name, each in psutil.net_io_counters(pernic=True).items() if name.startswith("lo"))


def warm_up():
    """Load the kernels, in a worker."""
    with dask.config.set(scheduler="threads"):
        MultiSwapKMeans(300, effort="low").fit(np.random.default_rng(0).random((1000, 256), "f4"))


def measure(path, small_path, n_workers):
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": "1.2GB"}
    with LocalCluster(n_workers=n_workers, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        client.run(warm_up)
        MultiSwapKMeans(300, effort="low").fit(small_path)
        processor = time.process_time()
        sent = loopback_bytes()
        seconds, model = timed(lambda: MultiSwapKMeans(K, random_state=0).fit(path))
        return time.process_time() - processor, loopback_bytes() - sent, seconds, model.inertia_


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", nargs="+", type=int, default=[2, 8, 16])
    arguments = parser.parse_args()
    print(machine(), flush=True)
    rows = rows_of("glosses")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "glosses.zarr")
        small_path = Path(folder, "small.zarr")
        zarr.create_array(path, data=rows, chunks=(16_384, 256))
        zarr.create_array(small_path, data=rows[:1000])
        found = {count: measure(path, small_path, count) for count in arguments.workers}
    lines = [(count, f"{own[0]:.1f}", f"{own[1] / 1e9:.2f}", f"{own[2]:.1f}", own[3]) for count, own in found.items()]
    print(markdown(("Workers", "Driver and scheduler, s", "GB sent", "Seconds", "Cost"), lines))
    if 2 in found and 8 in found:
        checks = [
            ("Driver's time, 8 workers over 2", found[8][0] / found[2][0], "≤", 1.3),
            ("Traffic over data, 8 workers", found[8][1] / rows.nbytes, "≤", 8),
        ]
        print(targets(checks))


if __name__ == "__main__":
    main()
