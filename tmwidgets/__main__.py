"""``python -m tmwidgets``, for where the scripts' folder is not on the path."""

import sys

from tmwidgets.cli import main

if __name__ == "__main__":
    sys.exit(main())
