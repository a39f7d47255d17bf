"""Tasks for worker processes, which import this light module."""

from pathlib import Path

import psutil


def square_or_die(number, folder):
    """Task 3 kills its worker once, and task 5 every time."""
    mark = Path(folder, str(number))
    if number == 5 or (number == 3 and not mark.exists()):
        mark.touch()
        psutil.Process().kill()
    return number**2
