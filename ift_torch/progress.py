"""A progress bar: on standard error, or in a notebook as one output that is kept up to date."""

import sys
import threading
from functools import cache
from typing import Any

from ift_torch.notebook import notebook_shell
from ift_torch.options import check_progress

SECONDS_BEFORE_AUTO_BAR = 2
SECONDS_BETWEEN_NOTEBOOK_UPDATES = 0.3


def progress_bar(progress: bool | str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar. Under "auto" it appears only on long runs, and only where someone is watching."""
    check_progress(progress)
    in_notebook = notebook_shell() is not None
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    options: dict[str, Any] = {"disable": not progress}
    if progress == "auto":
        options = {"disable": not (in_notebook or in_terminal), "delay": SECONDS_BEFORE_AUTO_BAR}
    if in_notebook:
        options |= {"file": _NotebookLine(), "position": 0, "ncols": 80}
        options["mininterval"] = SECONDS_BETWEEN_NOTEBOOK_UPDATES
    return _bar_class()(total=total, unit=f" {unit}", leave=False, **options)


class _NotebookLine:
    """A stream for tqdm. On standard error, a notebook would store every update as an output."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self.output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        content = {"text/plain": text.strip()}
        if self.output is not None:
            self.output.update(content, raw=True)
        elif text.strip():
            self.output = display(content, raw=True, display_id=True)

    def flush(self) -> None:
        """Each write is shown at once."""


@cache
def _bar_class() -> Any:
    """A subclass of tqdm with a thread lock.

    tqdm's own lock is a semaphore, which Python reports as leaked when a worker process is ended.
    """
    from tqdm import tqdm

    bar: Any = type("Bar", (tqdm,), {})
    bar.set_lock(threading.RLock())
    return bar
