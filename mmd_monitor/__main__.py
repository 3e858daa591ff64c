"""`python -m mmd_monitor` is the command `mmd-monitor`."""

import sys

from ._command.arguments import main

if __name__ == "__main__":
    sys.exit(main())
