"""`python -m pipelines.cluster`, the same as `mskm cluster`."""

import sys

from pipelines.cli import main

if __name__ == "__main__":
    sys.exit(main(only="cluster"))
