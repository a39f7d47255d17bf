"""From an item's final model to the values that a result keeps of it."""

import math

import numpy as np

from ift_torch.model.record import Coefficient, ItemFit, Subgroup
from ift_torch.trees.effects import covariance_of
from ift_torch.trees.item import ItemModel, coefficient_names
from ift_torch.trees.search import Search

FEWEST_IN_A_BAND = 10
MOST_BANDS = 15


def describe_item(search: Search, model: ItemModel, anchor: bool, reported_origin: float) -> ItemFit:
    """Coefficients go back from the engine's scale to the score's own, with intercepts at `reported_origin`."""
    fit, names = model.estimate, coefficient_names(model.trees)
    table, origin, unit = fit.table, search.scores.origin, search.scores.unit
    sizes = table.persons.sum(axis=1)
    # The two origins differ only where each intercept goes with a single slope.
    shares_persons = table.layout[:, 0].T @ table.layout[:, 1] > 0
    report = (
        np.diag([1 / unit if tree else 1 for tree, _ in names]) + (reported_origin - origin) / unit * shares_persons
    )
    values, directions, identified = report @ fit.coefficients, report @ fit.direction, fit.identifies(report)
    variances = (report @ covariance_of(search, fit, model, model.history) @ report.T).diagonal()
    trees: tuple[list[Coefficient], list[Coefficient]] = ([], [])
    for index, (tree, path) in enumerate(names):
        std_error = math.sqrt(max(variances[index], 0)) if identified[index] else None
        n = int(sizes @ table.layout[:, tree, index])
        trees[tree].append(Coefficient(path, n, float(values[index]), std_error, float(directions[index])))
    subgroups = tuple(
        Subgroup(group[0], group[1], int(size), _bands(counts, origin + unit * table.scores))
        for group, size, counts in zip(model.groups, sizes, table.counts, strict=True)
    )
    name = search.sample.items[model.item]
    return ItemFit(name, int(sizes.sum()), None, anchor, tuple(trees[0]), tuple(trees[1]), subgroups)


def describe_untestable(search: Search, item: int, anchor: bool) -> ItemFit:
    responses = search.sample.responses[item]
    n, correct = int((responses >= 0).sum()), int((responses == 1).sum())
    reasons = {n: "everyone solves it", 0: "no one solves it" if n else "no one saw it"}
    direction = {n: 1.0, 0: -1.0 if n else 0.0}.get(correct, 0.0)
    return ItemFit(
        search.sample.items[item],
        n,
        reasons.get(correct, "its model did not converge"),
        anchor,
        (Coefficient("", n, 0.0, None, direction),),
        (Coefficient("", n, 0.0, None, 0.0),),
        (Subgroup("", "", n, ()),),
    )


def _bands(counts: np.ndarray, scores: np.ndarray) -> tuple[tuple[float, int, int], ...]:
    """Neighbouring score levels pooled, so that no band could point to a person."""
    persons = counts.sum(axis=1)
    total = int(persons.sum())
    least = max(FEWEST_IN_A_BAND, total // MOST_BANDS)
    bands, size, correct, score_sum = [], 0, 0, 0.0
    for n, right, score in zip(persons.tolist(), counts[:, 1].tolist(), scores.tolist(), strict=True):
        size, correct, score_sum, total = size + n, correct + right, score_sum + n * score, total - n
        if size >= FEWEST_IN_A_BAND and (total == 0 or (size >= least and total >= FEWEST_IN_A_BAND)):
            bands.append((score_sum / size, int(size), int(correct)))
            size, correct, score_sum = 0, 0, 0.0
    return tuple(bands)
