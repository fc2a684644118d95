"""Runs from S3 to S3 on a loopback cluster, with workers, the client and requests killed at seeded random moments.

Each must resume to the bits of an undisturbed run, and leave nothing else in the bucket or on the disk.
"""

import argparse
import collections
import json
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import zarr
from distributed import Client, LocalCluster

from benchmarks import s3
from benchmarks.common import machine, markdown, targets
from mskm_dask import load

URL, DATA = f"s3://{s3.BUCKET}/run", "x.zarr"
MOST_ATTEMPTS = 6


class Soak:
    def __init__(self, server, client, folder):
        self.server, self.client, self.folder = server, client, folder
        self.workers = [self.start_worker() for _ in range(2)]

    def start(self, *arguments, **options):
        environment = {"PYTHONPATH": str(Path(__file__).parent.parent), "TMPDIR": str(self.folder)}
        command = [sys.executable, "-m", *arguments]
        return subprocess.Popen(command, cwd=self.folder, env=os.environ | environment, text=True, **options)

    def start_worker(self):
        flags = [
            "--no-nanny",
            "--no-dashboard",
            "--nthreads",
            "1",
            "--host",
            "127.0.0.1",
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        flags += ["--local-directory", str(self.folder.with_name("workers"))]
        return self.start(
            "distributed.cli.dask_worker", self.client.scheduler.address, *flags, stderr=subprocess.DEVNULL
        )

    def attempt(self, seed, streamed, faults):
        """Runs the command once. `faults` has what is to happen, by the number of the request that sets it off."""
        data = [f"data.storage_options.{key}={value}" for key, value in self.server.options.items()]
        compute = [f"compute.scheduler={self.client.scheduler.address}", *["compute.memory_limit=1MB"] * streamed]
        job = f"s3://{s3.BUCKET}/{DATA} -k 12 --seed {seed} -o {URL} --overwrite --no-report --set".split()
        process = self.start(
            "pipelines.cluster", *job, *data, *compute, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        happened, turn, outage = collections.Counter(), threading.Lock(), []

        def fault(method, path):
            with turn:
                if "/writers/" in path:  # renewals follow the clock, so they are not counted, but they can fail
                    return outage.pop() if outage else None
                happened["requests"] += 1
                kind, choice = faults.get(happened["requests"], (None, 0))
                happened.update([kind] if kind else [])
                if kind == "worker":
                    self.workers[choice % 2].kill()
                    self.workers[choice % 2].wait()
                    self.workers[choice % 2] = self.start_worker()
                elif kind == "client":
                    process.kill()
                elif kind == "request":  # 500 and 503 are tried again by the library; 403 is final
                    outage.extend([(500, 503, 403)[choice % 3]] * (1 + choice % 4))
                return outage.pop() if outage else None

        self.server.fault = fault
        try:
            output = process.communicate(timeout=600)[0]
        finally:
            process.kill()
            self.server.fault = lambda method, path: None
        happened["tracebacks"] += "Traceback" in output
        happened["leaks"] += self.server.options["secret"] in output
        return process.returncode, happened

    def stored(self):
        """The bits of the run in the bucket, or None if there is none."""
        try:
            model = load(URL, storage_options=self.server.options)
        except ValueError as error:
            if "not a run folder" in str(error):
                return None
            raise
        return model.cluster_centers_.tobytes(), model.inertia_, model.labels_.compute(scheduler="threads").tobytes()

    def strays(self):
        summary = json.loads(self.server.fs.cat(f"{URL}/summary.json"))
        known = {f"run/{name}" for name in ("summary.json", *summary["checksums"])}
        return [name for name in self.server.names() if name not in known and not name.startswith(f"{DATA}/")] + [
            path.name for path in self.folder.iterdir()
        ]

    def disturbed(self, rng, seed, streamed, expected, requests):
        """One run: one or two attempts with faults, and then as many without as it takes."""
        before, total, troubled = self.stored(), collections.Counter(), rng.choice([1, 1, 2])
        for attempt in range(MOST_ATTEMPTS):
            kinds = rng.sample(["worker", "request", "request", "client"], 3) if attempt < troubled else []
            faults = {rng.randint(1, requests): (kind, rng.randrange(12)) for kind in kinds}
            code, happened = self.attempt(seed, streamed, faults)
            total += happened + collections.Counter(attempts=1)
            found = self.stored()
            total["lost"] += found not in (before, expected)
            if code == 0:
                break
        total["same"] += code == 0 and found == expected
        for name in self.strays() if code == 0 else ():
            total["strays"] += 1
            print(f"Stray: {name}", file=sys.stderr)
        return total


def soak(runs, first_seed, server, client, folder):
    rng = np.random.default_rng(0)
    rows = rng.normal(0, 2, (20, 8))[rng.integers(20, size=600_000)] + rng.normal(size=(600_000, 8))
    zarr.create_array(
        f"s3://{s3.BUCKET}/{DATA}", data=rows.astype("f4"), chunks=(50_000, 8), storage_options=server.options
    )
    job, expected, requests, results = Soak(server, client, folder), {}, {}, []
    try:
        for seed in (0, 1):  # two results, so that a run replaces another that can be told from it
            code, happened = job.attempt(seed, seed, {})
            expected[seed], requests[seed] = job.stored(), happened["requests"]
            if code:
                sys.exit("An undisturbed run failed.")
        for run in range(first_seed, first_seed + runs):
            if run % 3 == 2:
                server.fs.rm(URL, recursive=True)
            seed, streamed, began = run % 2, run // 2 % 2, time.monotonic()
            results.append(job.disturbed(random.Random(run), seed, streamed, expected[seed], requests[streamed]))
            print(f"Run {run}, {time.monotonic() - began:.0f} s: {dict(+results[-1])}", file=sys.stderr, flush=True)
    finally:
        for worker in job.workers:
            worker.kill()
            worker.wait()
    return sum(results, collections.Counter())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="of the first run's faults")
    arguments = parser.parse_args()
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    print(machine())
    cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50)
    with s3.serve() as server, cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "work")).mkdir()
        total = soak(arguments.runs, arguments.seed, server, client, folder)
    headings = ("Runs", "Attempts", "Workers killed", "Clients killed", "Bursts of failed requests")
    print(markdown(headings, [(arguments.runs, *(total[key] for key in ("attempts", "worker", "client", "request")))]))
    checks = [
        ("Runs that end with the undisturbed bits", total["same"], "≥", arguments.runs),
        ("Attempts that leave neither the earlier run nor the new", total["lost"], "≤", 0),
        ("Stray files", total["strays"], "≤", 0),
        ("Attempts that print a traceback or the secret key", total["tracebacks"] + total["leaks"], "≤", 0),
    ]
    print(table := targets(checks))
    sys.exit("**no**" in table)


if __name__ == "__main__":
    main()
