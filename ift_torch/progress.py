"""A progress bar on standard error."""

import sys
import threading
from functools import cache
from typing import Any

from ift_torch.options import check_choice

SECONDS_BEFORE_AUTO_BAR = 2


def check_progress(progress: bool | str) -> None:
    check_choice("progress", progress, ("auto", True, False))


def progress_bar(progress: bool | str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. Under "auto" it appears only on long runs, and only where someone is watching."""
    check_progress(progress)
    automatic = progress == "auto"
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return _bar_class()(
        total=total,
        unit=f" {unit}",
        leave=False,
        delay=SECONDS_BEFORE_AUTO_BAR if automatic else 0,
        disable=not (watched if automatic else progress),
    )


@cache
def _bar_class() -> Any:
    """With a lock of its own. tqdm's is a semaphore, which Python reports as leaked when a worker is ended."""
    from tqdm import tqdm

    bar: Any = type("Bar", (tqdm,), {})
    bar.set_lock(threading.RLock())
    return bar
