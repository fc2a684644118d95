"""Running the command line with its time and memory measured."""

import os
import subprocess
import sys
import time
from typing import NamedTuple

# A child's ru_maxrss starts at its parent's, so the command is started from a small process.
_LAUNCHER = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(code)
"""


class Finished(NamedTuple):
    seconds: float
    peak_bytes: int  # resident, of the largest process
    output: str


def mskm(*arguments):
    command = [
        sys.executable,
        "-c",
        "import sys, pipelines.cli; sys.exit(pipelines.cli.main())",
        *map(os.fspath, arguments),
    ]
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _LAUNCHER, *command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    if done.returncode:
        sys.exit(done.stdout)
    return Finished(time.perf_counter() - began, int(done.stdout.split()[-1]), done.stdout)
