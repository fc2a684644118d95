"""A streamed pass over a vector column of Parquet, beside pyarrow reading that column on as many threads."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import in_turns, machine, markdown, targets
from mskm_dask import cost, open_data

ROWS, WIDTH, THREADS = 120_000, 768, os.cpu_count()
# The type of the column, the files, the rows of a row group, and the compression.
LAYOUTS = {
    "list of float32, 8 files, groups of 5,000": (pa.list_(pa.float32()), 8, 5_000, "snappy"),
    "fixed-size list of float16, zstd, groups of 1,000": (pa.list_(pa.float16(), WIDTH), 1, 1_000, "zstd"),
    "list of int8, 4 files of one group": (pa.list_(pa.int8()), 4, ROWS, "snappy"),
    "list of float32, one group of 369 MB": (pa.list_(pa.float32()), 1, ROWS, "snappy"),
}


def write(folder, kind, files, group, compression):
    rng, n = np.random.default_rng(0), ROWS // files
    for i in range(files):
        values = (20 * rng.standard_normal(n * WIDTH, np.float32)).astype(kind.value_type.to_pandas_dtype())
        vectors = pa.FixedSizeListArray.from_arrays(values, WIDTH).cast(kind)
        table = pa.table({"id": [f"doc-{i}-{row}" for row in range(n)], "embedding": vectors})
        pq.write_table(table, folder / f"part-{i}.parquet", row_group_size=group, compression=compression)


def whole(folder):
    return len(pq.read_table(folder, columns=["embedding"]))


def by_group(folder):
    """Small batches that are dropped at once, with a thread for each row group."""

    def read(task):
        path, footer, group = task
        with pq.ParquetFile(path, metadata=footer, buffer_size=2**18, pre_buffer=False) as file:
            return sum(map(len, file.iter_batches(256, [group], ["embedding"], use_threads=False)))

    footers = {path: pq.read_metadata(path) for path in folder.iterdir()}
    with ThreadPoolExecutor(THREADS) as pool:
        return sum(pool.map(read, [(p, f, i) for p, f in footers.items() for i in range(f.num_row_groups)]))


def ours(folder):
    """Opening, reading, checking the values, and the cost about one centre."""
    with dask.config.set({"mskm.memory_limit": "1GB", "num_workers": THREADS}):
        return cost(open_data(folder, id_column="id"), np.zeros((1, WIDTH), np.float32))


def main():
    print(machine())
    pa.set_cpu_count(THREADS)
    seconds = {}
    for name, layout in LAYOUTS.items():
        with tempfile.TemporaryDirectory() as path:
            write(folder := Path(path), *layout)
            seconds[name] = in_turns(*(partial(read, folder) for read in (whole, by_group, ours)))
    lines = [(name, *(f"{value:.2f}" for value in row)) for name, row in seconds.items()]
    print(markdown(("Seconds", "`read_table`", "`iter_batches`", "Our pass"), lines))
    peers = enumerate(("`read_table`", "`iter_batches`"))
    print(
        targets([(f"Ours / {peer}: {name}", s[2] / s[i], "≤", 1.3) for i, peer in peers for name, s in seconds.items()])
    )


if __name__ == "__main__":
    main()
