"""A progress bar on standard error."""

import sys
import threading
from functools import cache
from typing import Any

from ift_torch.options import check_progress

SECONDS_BEFORE_AUTO_BAR = 2


def progress_bar(progress: bool | str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. Under "auto" it appears only on long runs, and only where someone is watching."""
    check_progress(progress)
    if progress == "auto":
        is_shown = _is_watched()
        delay = SECONDS_BEFORE_AUTO_BAR
    else:
        is_shown = bool(progress)
        delay = 0
    return _bar_class()(
        total=total, unit=f" {unit}", leave=False, delay=delay, disable=not is_shown
    )


def _is_watched() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@cache
def _bar_class() -> Any:
    """A subclass of tqdm with a thread lock.

    tqdm's own lock is a semaphore, which Python reports as leaked when a worker process is ended.
    """
    from tqdm import tqdm

    bar: Any = type("Bar", (tqdm,), {})
    bar.set_lock(threading.RLock())
    return bar
