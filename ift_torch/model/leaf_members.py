"""Who is in which leaf, and what follows from that: items split by subgroup, and the likelihood."""

from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.facts import POINTS, with_facts
from ift_torch.data.responses import GAP
from ift_torch.errors import counted, listing
from ift_torch.model import predict
from ift_torch.model.record import ItemFit, Record
from ift_torch.model.tree import node_numbers


def leaves_of_persons(record: Record, covariates: Any, tree: int) -> tuple[pd.DataFrame, list[str]]:
    """Persons x flagged items: the number of each person's leaf in one tree. Also any warnings."""
    router = predict.router_for(record, covariates)
    leaves = {}
    for item in record.flagged:
        numbers = node_numbers(record.trees(item)[tree])
        column = np.zeros(router.n_persons, dtype=int)
        for line, members in router.lines(item):
            column[members] = numbers[line[tree].path]
        leaves[record.items[item].name] = column
    return pd.DataFrame(leaves, index=router.index), router.warnings()


def split_items(record: Record, responses: Any, covariates: Any) -> tuple[pd.DataFrame, list[str]]:
    """The responses, with a column for each subgroup of a flagged item. Also any warnings."""
    table, router = predict.paired(record, responses, covariates)
    points = predict.points_of(record, table)
    taken = {str(fit.name) for fit in record.items}
    columns = {}
    ranges = {}
    constant = []
    for item, fit in enumerate(record.items):
        values = np.where(points[item] == GAP, np.nan, points[item] + float(fit.lowest))
        for name, members in _subgroups(record, item, router, taken).items():
            column = np.where(members, values, np.nan)
            if not len(column):
                columns[name] = column
            elif np.fmin.reduce(column) < np.fmax.reduce(column):
                columns[name] = column
                ranges[name] = (fit.lowest, int(np.nanmax(values)))
            else:
                constant.append(name)
    warnings = router.warnings()
    if constant:
        warnings.append(
            "These columns are left out, since their responses do not differ, "
            f"and no model could calibrate them: {listing(constant, 20)}."
        )
    # A subgroup may skip some categories, and its values would then look like codes to a later fit.
    return with_facts(pd.DataFrame(columns, index=table.index), {POINTS: ranges}), warnings


def _subgroups(
    record: Record, item: int, router: predict.TableRouter, taken: set[str]
) -> dict[str | int, np.ndarray]:
    """The persons of each of an item's new columns, by its name. New names are added to `taken`."""
    fit = record.items[item]
    if not record.splits[item]:
        return {fit.name: np.ones(router.n_persons, dtype=bool)}
    intercept_tree, slope_tree = record.trees(item)
    subgroups: dict[str | int, np.ndarray] = {}
    for (intercept, slope), members in router.lines(item):
        # A table of nobody gets a column for every subgroup.
        if router.n_persons and not members.any():
            continue
        name = f"{fit.name}_{node_numbers(intercept_tree)[intercept.path]}"
        if slope_tree and slope_tree != intercept_tree:
            name += f"_{node_numbers(slope_tree)[slope.path]}"
        while name in taken:
            name += "_"
        taken.add(name)
        subgroups[name] = members
    return subgroups


def log_likelihood(
    record: Record, responses: Any, covariates: Any, score: Any
) -> tuple[pd.Series, list[str]]:
    """Each item's, summed over those who answered it and have a score. Also any warnings."""
    table, router = predict.paired(record, responses, covariates)
    points = predict.points_of(record, table)
    if score is None:
        scores = predict.matching_scores(record, table).to_numpy()
    else:
        scores = predict.scores_by_item(record, score, responses)

    sums = np.full(len(record.items), np.nan)
    impossible = []
    for item, fit in enumerate(record.items):
        if not fit.has_curve:
            continue
        counts = (points[item] != GAP) & ~np.isnan(scores[:, item])
        by_category = router.probabilities(item, scores[:, item])
        chances = _of_own_category(fit, by_category[counts], points[item, counts])
        with np.errstate(divide="ignore"):
            sums[item] = np.log(chances).sum()
        if not chances.all():
            impossible.append(f"{fit.name} ({counted(int((chances == 0).sum()), 'person')})")
    warnings = router.warnings()
    if impossible:
        warnings.append(
            "Some responses never occurred in their subgroup in the fit, so they have no chance "
            f"and the log-likelihood is minus infinity: {listing(impossible)}."
        )
    index = pd.Index([fit.name for fit in record.items], name="item")
    return pd.Series(sums, index=index, name="log_likelihood"), warnings


def _of_own_category(fit: ItemFit, by_category: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each person's chance of the points that they have, which is 0 for a new category."""
    return (by_category * (points[:, None] == np.array(fit.points))).sum(axis=1)
