"""Persons' abilities, as scored and with flagged items split.

Each is the posterior mean under one standard normal prior for all, so that equal responses give
equal abilities.
"""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ift_torch.errors import InputError, counted
from ift_torch.matching.abilities import NODES
from ift_torch.matching.scores import as_ranks
from ift_torch.model import predict
from ift_torch.model.consequences import Consequences, Curve
from ift_torch.model.record import Record
from ift_torch.model.routing import Router
from ift_torch.numerics import blocks, softmax

DIGITS = 6  # so that a person's place in the table leaves no trace


class Abilities(NamedTuple):
    """[persons] each. They are NaN for whoever answered no item."""

    means: np.ndarray
    sds: np.ndarray


class _Use(NamedTuple):
    """One curve of an item, and the persons who are scored by it."""

    item: int
    curve: Curve
    members: np.ndarray | None = None  # None for everyone


def ability_table(
    record: Record, responses: Any, covariates: Any
) -> tuple[pd.DataFrame, list[str]]:
    """For the record of one subscale. Also any warnings."""
    table, router = predict.paired(record, responses, covariates)
    points = predict.points_of(record, table)
    before = abilities_of(record, points, router, split=())
    after = abilities_of(record, points, router, record.flagged) if record.flagged else before
    columns = {
        "ability": before.means,
        "std_error": before.sds,
        "adjusted": after.means,
        "adjusted_std_error": after.sds,
    }
    warnings = router.warnings()
    if n_without := int(np.isnan(before.means).sum()):
        warnings.append(f"No ability is given for {counted(n_without, 'person')} with no response.")
    return pd.DataFrame(columns, index=table.index), warnings


def abilities_of(
    record: Record, points: np.ndarray, router: Router, split: Collection[int]
) -> Abilities:
    """From the `points` [items, persons], with the flagged items in `split` split."""
    uses = list(_uses(record, router, split))
    slopes = np.array([use.curve.slope for use in uses])
    log_norms = np.array([_log_norms(use.curve) for use in uses])
    all_ranks = as_ranks(points, [fit.points for fit in record.items])
    n_persons = points.shape[1]
    means = np.full(n_persons, np.nan)
    sds = np.full(n_persons, np.nan)
    for block in blocks(n_persons):
        ranks = all_ranks[[use.item for use in uses], block]
        seen = ranks >= 0
        for row, use in zip(seen, uses, strict=True):
            if use.members is not None:
                row &= use.members[block]
        log_likelihood = np.outer(slopes @ (ranks * seen), NODES) - seen.T.astype(float) @ log_norms
        posterior = softmax(log_likelihood - NODES**2 / 2, axis=1)
        mean = np.where(seen.any(axis=0), posterior @ NODES, np.nan)
        means[block] = mean
        sds[block] = np.sqrt(np.maximum(posterior @ NODES**2 - mean**2, 0))
    return Abilities(means.round(DIGITS), sds.round(DIGITS))


def _calibrated(record: Record) -> Consequences:
    consequences = record.consequences
    if consequences is None or consequences.reason:
        reason = "nobody took these items" if consequences is None else consequences.reason
        raise InputError(
            f"There are no abilities, since {reason}. Review all items of the test together."
        )
    return consequences


def _uses(record: Record, router: Router, split: Collection[int]) -> Iterator[_Use]:
    consequences = _calibrated(record)
    for item, whole in enumerate(consequences.as_scored):
        if whole is None:
            continue
        fit = record.items[item]
        if item in split:
            lines = map(fit.line, fit.subgroups)
            curve_of = dict(zip(lines, consequences.split[item], strict=True))
            # A new person may have a pair of leaves that nobody in the fit had.
            for line, members in router.lines(item):
                yield _Use(item, curve_of.get(line, whole), members)
        elif split and not record.splits[item]:
            yield _Use(item, consequences.split[item][0])
        else:
            yield _Use(item, whole)


def _log_norms(curve: Curve) -> np.ndarray:
    """[nodes]: the log of the sum of the item's odds over its categories."""
    adjacent_log_odds = np.array(curve.intercepts)[:, None] + curve.slope * NODES
    return np.asarray(np.logaddexp.reduce(adjacent_log_odds.cumsum(axis=0), axis=0, initial=0))
