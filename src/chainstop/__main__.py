"""``python -m chainstop``."""

import sys

from chainstop.cli import main

if __name__ == "__main__":
    sys.exit(main())
