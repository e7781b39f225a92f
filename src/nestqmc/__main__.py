"""Run the command as `python -m nestqmc`."""

import sys

from nestqmc.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
