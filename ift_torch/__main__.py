"""`python -m ift_torch` runs the command line."""

import sys

from ift_torch.cli.main import program

if __name__ == "__main__":
    sys.exit(program())
