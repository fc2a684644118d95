"""`mskm ingest` on a clean 1 GB CSV, beside pyarrow's streaming reader alone."""

import io
import statistics
import tempfile
from pathlib import Path

import numpy as np
from pyarrow import csv

from benchmarks.common import machine, median_seconds, targets
from benchmarks.processes import mskm


def main():
    print(machine())
    with tempfile.TemporaryDirectory() as name:
        path, block = Path(name, "points.csv"), io.BytesIO()
        np.savetxt(block, np.random.default_rng(0).normal(0, 100, (200_000, 10)), "%.6f", ",")
        with path.open("wb") as file:
            file.write(b"a,b,c,d,e,f,g,h,i,j\n")
            while file.tell() < 1e9:
                file.write(block.getvalue())
        theirs = median_seconds(lambda: sum(len(batch) for batch in csv.open_csv(path)), 3)
        runs = [mskm("ingest", path, "-o", Path(name, f"{i}.zarr")) for i in range(3)]
    ours = statistics.median(run.seconds for run in runs)
    print(f"pyarrow alone: {theirs:.2f} s. The whole command, with its start-up and the writing: {ours:.2f} s.\n")
    print(
        targets(
            [
                ("Speed / pyarrow's", theirs / ours, "≥", 0.5),
                ("Peak GB", max(run.peak_bytes for run in runs) / 1e9, "<", 1),
            ]
        )
    )


if __name__ == "__main__":
    main()
