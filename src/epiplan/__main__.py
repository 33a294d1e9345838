"""`python -m epiplan`."""

import sys

from epiplan.cli import main

if __name__ == "__main__":
    sys.exit(main())
