"""`python -m fmflcm` is the `fmflcm` command."""

import sys

from fmflcm._cli import main

if __name__ == "__main__":
    sys.exit(main())
