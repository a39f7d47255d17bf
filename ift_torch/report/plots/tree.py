"""An item's trees. Each subtree keeps to a strip of its own, so nothing can overlap."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.report.figures.colours import INK, MUTED, RULE, blend
from ift_torch.report.figures.tree import ShownNode, ShownTrees
from ift_torch.report.plots.canvas import Canvas, Extent, extent, wrap
from ift_torch.report.text.formats import typeset

# In points.
PADDING = 5.0
BETWEEN_NODES = 10.0
STEM = 11.0
BETWEEN_TREES = 26.0
TREE_NAME_HEIGHT = 16.0
# The longest lines, in characters.
NODE_WRAP = 28
CAPTION_WRAP = 50


@dataclass
class NodeBox:
    """A node with its text wrapped, and so with a size."""

    branch: str
    heading: str
    details: str
    colour: str
    children: list["NodeBox"]

    @property
    def size(self) -> Extent:
        heading = extent(self.heading, bold=True)
        details = extent(self.details)
        width = max(heading.width, details.width) + 2 * PADDING
        return Extent(width, heading.height + details.height + 2 * PADDING)

    @property
    def width_alone(self) -> float:
        """What the box and the branch above it need, without the children."""
        return max(self.size.width, extent(self.branch).width) + BETWEEN_NODES

    @property
    def width(self) -> float:
        """That of the subtree's strip."""
        return max(self.width_alone, sum(child.width for child in self.children))


class _Depth(NamedTuple):
    """The heights that the nodes of one depth share, so that they line up."""

    box: float
    branch: float  # of the text on the branches beneath them


def plot_trees(trees: ShownTrees, ax: Axes | None) -> Figure:
    roots = {name: _boxed(root) for name, root in trees.roots.items()}
    trees_width = sum(root.width for root in roots.values()) + BETWEEN_TREES * (len(roots) - 1)
    title = wrap(trees.title, max(44, int(trees_width / 7)))
    caption = wrap(_with_minus(trees.caption), CAPTION_WRAP).strip()
    width = max(trees_width, extent(title, bold=True).width, extent(caption).width)

    canvas = Canvas()
    canvas.text(width / 2, 0, title, va="top", weight="bold")
    top = extent(title).height + 6
    left = (width - trees_width) / 2
    bottom = 0.0
    for name, root in roots.items():
        root_top = top + TREE_NAME_HEIGHT if name else top
        x, tree_bottom = _draw(canvas, root, left, root_top, _depths([root]))
        canvas.text(x, top, name, va="top", color=MUTED)
        left += root.width + BETWEEN_TREES
        bottom = max(bottom, tree_bottom)
    if caption:
        canvas.text(width / 2, bottom + 8, caption, va="top", color=MUTED)
        bottom += 8 + extent(caption).height
    return canvas.draw(width, bottom, ax)


def _with_minus(text: str) -> str:
    """Our own numbers get a true minus sign."""
    return re.sub(r"-(?=[\d ])", "\u2212", text)


def _boxed(node: ShownNode) -> NodeBox:
    heading = node.heading
    details = node.details
    if not node.children:
        heading = _with_minus(heading)
        details = [*details, f"n = {node.n:,}"]
    return NodeBox(
        branch=wrap(typeset(node.branch), NODE_WRAP),
        heading=wrap(heading, NODE_WRAP),
        details="\n".join(wrap(_with_minus(typeset(line)), NODE_WRAP) for line in details),
        colour=node.look.colour if node.look else RULE,
        children=[_boxed(child) for child in node.children],
    )


def _depths(nodes: list[NodeBox]) -> list[_Depth]:
    """From the depth of these nodes down to the last that has children."""
    children = [child for node in nodes for child in node.children]
    if not children:
        return []
    tallest_box = max(node.size.height for node in nodes)
    tallest_branch = max(extent(child.branch).height for child in children)
    return [_Depth(tallest_box, tallest_branch), *_depths(children)]


def _draw(
    canvas: Canvas, node: NodeBox, left: float, top: float, depths: list[_Depth]
) -> tuple[float, float]:
    """Draw a subtree into its strip. Returns the x of its root and the y of its bottom."""
    x = left + node.width / 2
    bottom = top + node.size.height
    if node.children:
        fork = top + depths[0].box + STEM
        centres, lowest = _draw_children(canvas, node, x, fork, depths)
        # The root stands midway between its children, as far as its strip allows.
        half = node.width_alone / 2
        x = float(np.clip(np.mean(centres), left + half, left + node.width - half))
        canvas.lines.append([(x, bottom), (x, fork)])
        canvas.lines.append([(min(x, *centres), fork), (max(x, *centres), fork)])
        bottom = lowest
    _draw_box(canvas, node, x, top)
    return x, bottom


def _draw_children(
    canvas: Canvas, node: NodeBox, middle: float, fork: float, depths: list[_Depth]
) -> tuple[list[float], float]:
    """Draw them beneath the fork. Returns their x's and the y of the lowest bottom."""
    top = fork + depths[0].branch + 1.4 * STEM
    left = middle - sum(child.width for child in node.children) / 2
    centres = []
    lowest = top
    for child in node.children:
        centre, bottom = _draw(canvas, child, left, top, depths[1:])
        # The branch's line leaves a gap for its text.
        text_y = (fork + top) / 2
        half_gap = extent(child.branch).height / 2 + 1
        canvas.lines.append([(centre, fork), (centre, text_y - half_gap)])
        canvas.lines.append([(centre, text_y + half_gap), (centre, top)])
        canvas.text(centre, text_y, child.branch)
        centres.append(centre)
        left += child.width
        lowest = max(lowest, bottom)
    return centres, lowest


def _draw_box(canvas: Canvas, node: NodeBox, x: float, top: float) -> None:
    width, height = node.size
    fill = "white" if node.children else blend(node.colour, "#FFFFFF", 0.8)
    canvas.box(x - width / 2, top, width, height, fill, node.colour)
    heading_height = extent(node.heading).height
    canvas.text(x, top + PADDING + heading_height / 2, node.heading, weight="bold")
    details_y = top + (heading_height + height) / 2
    canvas.text(x, details_y, node.details, color=MUTED if node.children else INK)
