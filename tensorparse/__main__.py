"""`python -m tensorparse`."""

import sys

from tensorparse.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
