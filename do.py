"""Run or test mskm-dask in a virtual environment that this script sets up: `python3 do.py run`, `python3 do.py test`.

Every Python can parse this file, so that one that is too old says so before anything is installed.
"""

import os
import runpy
import sys

OLDEST = (3, 11)  # requires-python in pyproject.toml

if __name__ == "__main__":
    if sys.version_info < OLDEST:
        launcher = "py -3.13" if os.name == "nt" else "python3.13"
        sys.exit(
            "mskm-dask needs Python {}.{} or later, and this is {}. Nothing was installed. Get a newer one from "
            "python.org, and start this script with it, as in: {} do.py {}".format(
                OLDEST[0], OLDEST[1], sys.version.split()[0], launcher, " ".join(sys.argv[1:]) or "run"
            )
        )
    tasks = os.path.join(os.path.dirname(os.path.abspath(__file__)), ".ci", "tasks.py")
    sys.exit(runpy.run_path(tasks)["main"](sys.argv[1:], OLDEST))
