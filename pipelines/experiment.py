"""`python -m pipelines.experiment`, the same as `mskm experiment`."""

import sys

from pipelines.cli import main

if __name__ == "__main__":
    sys.exit(main(only="experiment"))
