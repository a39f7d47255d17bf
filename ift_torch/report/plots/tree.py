"""An item's trees. Each subtree keeps to a strip of its own, so nothing can overlap."""

from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ift_torch.model.record import Coefficient, Record
from ift_torch.report import words
from ift_torch.report.plots.canvas import MUTED, RULE, Canvas, extent, typeset, wrap

FILLS = {"harder": "#FBD9A5", "easier": "#BFE0F5", "lower": "#FBD9A5", "higher": "#BFE0F5", "steeper": "#EBD3E3"}
NEUTRAL = "#EEF0F3"
PADDING, GAP, STEM, BETWEEN_TREES, WRAP = 5.0, 10.0, 11.0, 26.0, 22


@dataclass
class Node:
    condition: str
    heading: str
    details: str
    fill: str
    children: list["Node"]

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
    fit, canvas = record.items[item], Canvas()
    shown = [0] if record.options.kind == "udif" and record.splits[item] else [0, 1]
    roots = [_node(record, item, tree, "", "", _standings(record, item, tree)) for tree in shown]
    footer = f"Slope for all: {words.estimate(fit.slopes[0])}" if shown == [0] else ""
    if fit.steps and not fit.steps[0].path:
        footer = "\n".join(filter(None, [footer, wrap(_minus(f"Steps for all: {words.steps(fit.steps)}"), 50)]))
    trees_width = sum(root.width for root in roots) + BETWEEN_TREES * (len(roots) - 1)
    title = wrap(words.heading(record, item), max(44, int(trees_width / 7)))
    width = max(trees_width, extent(title, bold=True)[0], extent(footer)[0])
    canvas.text(width / 2, 0, title, va="top", weight="bold")
    top, left, bottom = extent(title)[1] + 6, (width - trees_width) / 2, 0.0
    for tree, root in zip(shown, roots, strict=True):
        x, low = _draw(canvas, root, left, top + 16, _row_heights([root]))
        canvas.text(x, top, ("Intercept", "Slope")[tree], va="top", color=MUTED)
        left, bottom = left + root.width + BETWEEN_TREES, max(bottom, low)
    if footer:
        canvas.text(width / 2, bottom + 8, footer, va="top", color=MUTED)
    return canvas.draw(width, bottom + (8 + extent(footer)[1]) * bool(footer), ax)


def _node(record: Record, item: int, tree: int, path: str, condition: str, standings: dict[str, str]) -> Node:
    step = words.steps_of_tree(record, item, tree).get(path)
    if step is None:
        leaf = next(leaf for leaf in _leaves(record, item, tree) if leaf.path == path)
        estimate, _, error = _minus(words.estimate(leaf)).rstrip(")").partition(" (")
        standing = standings.get(path, "")
        own_steps = [step for step in record.items[item].steps if path and step.path == path and tree == 0]
        steps = wrap(_minus(f"steps {words.steps(own_steps)}"), WRAP) if own_steps else ""
        details = "\n".join(filter(None, [error, steps, f"n = {leaf.n:,}", standing]))
        return Node(condition, estimate, details, FILLS.get(standing, NEUTRAL), [])
    covariate = record.covariates[step.rule.covariate]
    children = [
        _node(record, item, tree, path + side, wrap(typeset(words.branch(step.rule, covariate, side)), WRAP), standings)
        for side in "LR"
    ]
    details = words.p_value(step) + (f", grade {step.grade}" if step.grade else "")
    return Node(condition, wrap(covariate.name, WRAP), details, "white", children)


def _minus(numbers: str) -> str:
    return numbers.replace("-", "\u2212")


def _leaves(record: Record, item: int, tree: int) -> tuple[Coefficient, ...]:
    return (record.items[item].intercepts, record.items[item].slopes)[tree]


def _standings(record: Record, item: int, tree: int) -> dict[str, str]:
    """Each leaf against the tree's other leaves, at the item's mean score. Where curves cross, by slope."""
    fit, leaves = record.items[item], _leaves(record, item, tree)
    crossing = any(step.effect.crossing is not None for step in record.splits[item])
    if len(leaves) == 1 or (crossing and tree == 0):
        return {}
    if crossing:
        values, names = (np.array([_limit(leaf.value, leaf.direction) for leaf in leaves]), ("flatter", "steeper"))
    else:
        bands = np.array([band for group in fit.subgroups for band in group.bands] or [(record.scoring.middle, 1, 0)])
        score = np.average(bands[:, 0], weights=bands[:, 1]) - record.scoring.origin
        log_odds = np.array(
            [
                _limit(a.value + b.value * score, a.direction + b.direction * score)
                for a, b in map(fit.line, fit.subgroups)
            ]
        )
        if any(step.path for step in fit.steps):  # with steps of its own, a leaf's intercept does not rank it
            log_odds = np.array(
                [fit.probabilities(*fit.line(g), np.array([score]))[0] @ fit.points for g in fit.subgroups]
            )
        shares = [
            [g.n * ((g.intercept_path, g.slope_path)[tree] == leaf.path) for g in fit.subgroups] for leaf in leaves
        ]
        values, names = shares @ log_odds / np.sum(shares, axis=1), ("harder", "easier")
        names = ("lower", "higher") if fit.is_ordered else names
    finite = values[np.abs(values) < 1e3]
    centre, margin = (finite.mean(), np.ptp(finite) / 6) if len(finite) > 1 else (values.mean(), 0)
    return {
        leaf.path: "in between" if abs(value - centre) <= margin else names[int(value > centre)]
        for leaf, value in zip(leaves, values, strict=True)
    }


def _limit(value: float, direction: float) -> float:
    return value if abs(direction) < 1e-6 else 1e6 * np.sign(direction)


def _row_heights(row: list[Node]) -> list[tuple[float, float]]:
    """For each depth, the tallest box there, and the tallest condition beneath it."""
    below = [child for node in row for child in node.children]
    if not below:
        return []
    tallest = max(node.box[1] for node in row), max(extent(node.condition)[1] for node in below)
    return [tallest, *_row_heights(below)]


def _draw(canvas: Canvas, node: Node, left: float, top: float, rows: list[tuple[float, float]]) -> tuple[float, float]:
    """Draw a subtree into its strip. Returns the x of its root and the y of its bottom."""
    (width, height), x = node.box, left + node.width / 2
    bottom = top + height
    if node.children:
        fork, label = top + rows[0][0] + STEM, rows[0][1]
        child_top, child_left = fork + label + 1.4 * STEM, x - sum(child.width for child in node.children) / 2
        centres = []
        for child in node.children:
            centre, low = _draw(canvas, child, child_left, child_top, rows[1:])
            middle, half = (fork + child_top) / 2, extent(child.condition)[1] / 2 + 1
            canvas.lines += [[(centre, fork), (centre, middle - half)], [(centre, middle + half), (centre, child_top)]]
            canvas.text(centre, middle, child.condition)
            centres.append(centre)
            child_left, bottom = child_left + child.width, max(bottom, low)
        x = float(np.clip(np.mean(centres), left + node.own_width / 2, left + node.width - node.own_width / 2))
        canvas.lines += [[(x, top + height), (x, fork)], [(min(x, *centres), fork), (max(x, *centres), fork)]]
    heading = extent(node.heading)[1]
    canvas.box(x - width / 2, top, width, height, node.fill, MUTED if node.children else RULE)
    canvas.text(x, top + PADDING + heading / 2, node.heading, weight="bold")
    canvas.text(x, top + (heading + height) / 2, node.details, **({"color": MUTED} if node.children else {}))
    return x, bottom
