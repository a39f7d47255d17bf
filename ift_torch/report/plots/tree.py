"""An item's trees. Each subtree keeps to a strip of its own, so nothing can overlap."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import Record
from ift_torch.report import words
from ift_torch.report.figures import tree as shown
from ift_torch.report.figures.colours import MUTED, RULE, blend
from ift_torch.report.plots.canvas import Canvas, extent, wrap

PADDING, GAP, STEM, BETWEEN_TREES, WRAP = 5.0, 10.0, 11.0, 26.0, 26


@dataclass
class NodeBox:
    """A node with its text wrapped, and so with a size."""

    condition: str
    heading: str
    details: str
    colour: str
    children: list["NodeBox"]

    @property
    def box(self) -> tuple[float, float]:
        heading, details = extent(self.heading, bold=True), extent(self.details)
        return max(heading[0], details[0]) + 2 * PADDING, heading[1] + details[1] + 2 * PADDING

    @property
    def own_width(self) -> float:
        return max(self.box[0], extent(self.condition)[0]) + GAP

    @property
    def width(self) -> float:
        return max(self.own_width, sum(child.width for child in self.children))


def plot_tree(record: Record, item: int, ax: Axes | None) -> Figure:
    trees, canvas = shown.trees_of(record, item), Canvas()
    roots, footer = (
        [_wrapped(root) for root in trees.roots.values()],
        wrap(trees.caption, 50).strip(),
    )
    trees_width = sum(root.width for root in roots) + BETWEEN_TREES * (len(roots) - 1)
    title = wrap(trees.title, max(44, int(trees_width / 7)))
    width = max(trees_width, extent(title, bold=True)[0], extent(footer)[0])
    canvas.text(width / 2, 0, title, va="top", weight="bold")
    top, left, bottom = extent(title)[1] + 6, (width - trees_width) / 2, 0.0
    for name, root in zip(trees.roots, roots, strict=True):
        x, low = _draw(canvas, root, left, top + 16 * bool(name), _row_heights([root]))
        canvas.text(x, top, name, va="top", color=MUTED)
        left, bottom = left + root.width + BETWEEN_TREES, max(bottom, low)
    if footer:
        canvas.text(width / 2, bottom + 8, footer, va="top", color=MUTED)
    return canvas.draw(width, bottom + (8 + extent(footer)[1]) * bool(footer), ax)


def _wrapped(node: shown.Node) -> NodeBox:
    details = node.details if node.children else [f"n = {node.n:,}", *node.details]
    return NodeBox(
        condition=wrap(words.typeset(node.branch), WRAP),
        heading=wrap(node.heading, WRAP),
        details="\n".join(wrap(line.replace("-", "\u2212"), WRAP) for line in details),
        colour=node.look.colour if node.look else RULE,
        children=[_wrapped(child) for child in node.children],
    )


def _row_heights(row: list[NodeBox]) -> list[tuple[float, float]]:
    """For each depth, the tallest box there, and the tallest condition beneath it."""
    below = [child for node in row for child in node.children]
    if not below:
        return []
    tallest = max(node.box[1] for node in row), max(extent(node.condition)[1] for node in below)
    return [tallest, *_row_heights(below)]


def _draw(
    canvas: Canvas, node: NodeBox, left: float, top: float, rows: list[tuple[float, float]]
) -> tuple[float, float]:
    """Draw a subtree into its strip. Returns the x of its root and the y of its bottom."""
    (width, height), x = node.box, left + node.width / 2
    bottom = top + height
    if node.children:
        fork, label = top + rows[0][0] + STEM, rows[0][1]
        child_top, child_left = (
            fork + label + 1.4 * STEM,
            x - sum(child.width for child in node.children) / 2,
        )
        centres = []
        for child in node.children:
            centre, low = _draw(canvas, child, child_left, child_top, rows[1:])
            middle, half = (fork + child_top) / 2, extent(child.condition)[1] / 2 + 1
            canvas.lines += [
                [(centre, fork), (centre, middle - half)],
                [(centre, middle + half), (centre, child_top)],
            ]
            canvas.text(centre, middle, child.condition)
            centres.append(centre)
            child_left, bottom = child_left + child.width, max(bottom, low)
        x = float(
            np.clip(
                np.mean(centres), left + node.own_width / 2, left + node.width - node.own_width / 2
            )
        )
        canvas.lines += [
            [(x, top + height), (x, fork)],
            [(min(x, *centres), fork), (max(x, *centres), fork)],
        ]
    heading = extent(node.heading)[1]
    canvas.box(
        x - width / 2,
        top,
        width,
        height,
        "white" if node.children else blend(node.colour, "#FFFFFF", 0.8),
        node.colour,
    )
    canvas.text(x, top + PADDING + heading / 2, node.heading, weight="bold")
    canvas.text(
        x, top + (heading + height) / 2, node.details, **({"color": MUTED} if node.children else {})
    )
    return x, bottom
