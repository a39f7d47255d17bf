"""A notebook shows each of our figures exactly once.

Our figures are unknown to pyplot, so a notebook would only show one that ends a cell. Here the
others, such as those made in a loop, are shown when their cell has run.
"""

import io
import sys
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from ift_torch.notebook import notebook_shell

_waiting: list[Figure] = []


class ShowableFigure(Figure):
    """A figure that a notebook can show, even if pyplot was never imported."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        # Whoever saves a hundred figures in a loop does not want to scroll past them too.
        _stop_waiting(self)
        super().savefig(*arguments, **options)

    def _repr_mimebundle_(self, **_: Any) -> None:
        """IPython asks for this whenever it shows a figure, whichever way it then draws it."""
        _stop_waiting(self)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def show_after_cell(figure: Figure) -> None:
    """In a notebook, show the figure when the cell ends, unless it is shown or saved before."""
    shell = notebook_shell()
    if shell is None:
        return
    if _show_waiting not in shell.events.callbacks["post_execute"]:
        shell.events.register("post_execute", _show_waiting)
    _waiting.append(figure)


def avoid_showing_twice(figure: Figure) -> None:
    """Mind a figure of pyplot's that we drew into, and are about to return.

    If our call ends the cell, the figure is shown as the cell's value, and then again by pyplot.
    """
    if notebook_shell() is not None and figure.canvas.manager is not None:
        vars(figure)["_repr_mimebundle_"] = partial(_close_once_shown, figure)


def _close_once_shown(figure: Figure, **_: Any) -> None:
    pyplot = sys.modules.get("matplotlib.pyplot")
    # The inline backend closes its figures after each cell anyway. Others keep theirs alive.
    if pyplot is not None and "inline" in pyplot.get_backend():
        pyplot.close(figure)


def _stop_waiting(figure: Figure) -> None:
    if figure in _waiting:
        _waiting.remove(figure)


def _show_waiting() -> None:
    from IPython.display import display

    while _waiting:
        display(_waiting.pop(0))
