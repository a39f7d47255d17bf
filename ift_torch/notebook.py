"""Whether we run in a notebook, found out without importing IPython."""

import sys
from typing import Any


def notebook_shell() -> Any:
    """The IPython shell of a running Jupyter kernel, or None anywhere else."""
    ipython = sys.modules.get("IPython")
    shell = None if ipython is None else ipython.get_ipython()
    return shell if hasattr(shell, "kernel") else None
