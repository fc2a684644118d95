"""`python -m pipelines`, the same as `mskm`."""

import sys

from pipelines.cli import main

if __name__ == "__main__":
    sys.exit(main())
