"""A whole command at a very large k, with approximate labels, beside one exact assignment scaled up from a part.

python -m benchmarks.very_many minilm_tokens.npy -k 262144 --memory-limit 10GB
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from dask.utils import parse_bytes

from benchmarks.common import machine, markdown, targets, timed
from benchmarks.processes import mskm
from mskm_dask import load

PART = 16_384  # rows that are labelled exactly


def exact_assignment(model, rows):
    """Return the seconds that exact labels for all rows would take, and those of the first rows.

    Two parts of different lengths are timed, so that preparing the centres is counted once.
    """
    model.set_params(assignment="exact")
    model.predict(np.array(rows[:256]))  # loads the kernels
    short, _ = timed(lambda: model.predict(np.array(rows[: PART // 2])))
    long, labels = timed(lambda: model.predict(np.array(rows[: 2 * PART])))
    per_row = (long - short) / (2 * PART - PART // 2)
    return long + per_row * (len(rows) - 2 * PART), labels


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="a .npy file of shuffled rows")
    parser.add_argument("-k", type=int, default=262_144)
    parser.add_argument("--memory-limit", default="10GB")
    parser.add_argument("--scratch", help="where to put the run; by default the system's temporary folder")
    arguments = parser.parse_args()
    rows = np.load(arguments.file, mmap_mode="r")
    print(f"{machine()}\n{len(rows):,} × {rows.shape[1]} rows, k={arguments.k:,}\n")
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        folder = Path(name)
        job = ("-k", str(arguments.k), "--assignment", "approximate", "-o", folder / "run")
        fit = mskm("cluster", arguments.file, *job, "--set", f"compute.memory_limit={arguments.memory_limit}")
        summary = json.loads((folder / "run" / "summary.json").read_text())
        print(*(f"{stage['name']} {stage['seconds']:.1f} s" for stage in summary["stages"]), sep=", ", flush=True)
        export = mskm("export", folder / "run", "-o", folder / "l.parquet", "--centers", folder / "c.parquet")
        loading, model = timed(lambda: load(folder / "run"))
        saved_labels = np.asarray(model.labels_[: 2 * PART])
        exact, nearest = exact_assignment(model, rows)
        report_bytes = (folder / "run" / "report.html").stat().st_size
    figures = {
        "The command, with saving and the report, s": f"{fit.seconds:.0f}",
        "Its stages, s": f"{sum(stage['seconds'] for stage in summary['stages']):.0f}",
        "One exact assignment, s": f"{exact:.0f}",
        "Cost a row": f"{summary['cost'] / len(rows):.5f}",
        "label_agreement_": f"{model.label_agreement_:.2%}",
        "Export of labels and centres, s": f"{export.seconds:.1f}",
        "load, s": f"{loading:.1f}",
        "Report, MB": f"{report_bytes / 1e6:.1f}",
    }
    print(markdown(("", "Measured"), figures.items()))
    checks = [
        ("The command / one exact assignment", fit.seconds / exact, "<", 0.25),
        ("Peak GB", fit.peak_bytes / 1e9, "<", parse_bytes(arguments.memory_limit) / 1e9),
        ("Saved labels that are the nearest centre", np.mean(saved_labels == nearest), "≥", 0.98),
    ]
    print(targets(checks))


if __name__ == "__main__":
    main()
