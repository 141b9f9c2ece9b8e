"""`python -m hivjax`."""

import sys

from hivjax.cli import main

if __name__ == "__main__":
    sys.exit(main())
