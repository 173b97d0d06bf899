"""`python -m sparsetr`, the same as the `sparsetr` command."""

import sys

from sparsetr.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
