"""Each item's responses, with their matching scores and the strata of those.

A plain sum's values are its strata, and an outside score is cut into bands. An equated sum or an
ability has evenly spaced strata, and each person is shared between the two nearest.

Those strata lie about one point of a person's own items apart. Finer ones would part persons by
which items they saw, and with few items even by their answer to the studied item.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.data.parts import Part
from ift_torch.engine.contrasts.compare import ItemJob
from ift_torch.engine.contrasts.counting import ItemResponses
from ift_torch.matching.item_equating import ItemEquating
from ift_torch.matching.scores import Scorer, Scores, as_ranks, outside_scores
from ift_torch.matching.sums import SumScorer

N_BANDS = 25


class _Matching(NamedTuple):
    """What the items of one subscale share."""

    part: Part
    scores: Scores
    source: str  # as in a `Scoring`
    anchors: np.ndarray
    steps_seen: np.ndarray  # [persons]: those of the anchors
    equating: ItemEquating | None


def item_jobs(part: Part, scorer: Scorer | None, source: str, anchors: np.ndarray) -> list[ItemJob]:
    """One for each testable item of a subscale. An outside score has no scorer."""
    sample = part.sample
    if scorer is None:
        assert sample.matching is not None
        scores = outside_scores(sample.matching, len(anchors))
    else:
        scores = scorer.scores(anchors)
    steps_seen = np.zeros(sample.n_persons, dtype=np.int32)
    if source in ("equated", "irt"):
        for item in np.flatnonzero(anchors & sample.testable).tolist():
            steps_seen += (sample.responses[item] >= 0) * np.int32(_n_steps(part, item))
    equating = None
    if isinstance(scorer, SumScorer) and scorer.has_gaps:
        equating = ItemEquating(scorer, anchors)
    matching = _Matching(part, scores, source, anchors, steps_seen, equating)

    jobs = []
    for item in np.flatnonzero(sample.testable).tolist():
        n_persons = int(np.count_nonzero(sample.responses[item] >= 0))
        most_scores = min(n_persons, len(scores.values))
        job = ItemJob(
            make=partial(_responses, matching, item),
            n_persons=n_persons,
            n_categories=len(sample.categories[item]),
            most_scores=most_scores,
            most_strata=most_scores if source == "sum" else 2 * N_BANDS,
        )
        jobs.append(job)
    return jobs


def _n_steps(part: Part, item: int) -> int:
    return len(part.sample.categories[item]) - 1


def _responses(matching: _Matching, item: int) -> ItemResponses:
    part, scores, source, anchors, steps_seen, equating = matching
    responses = part.sample.responses[item]
    points = part.sample.categories[item]
    saw = np.flatnonzero(responses >= 0)
    levels = scores.levels[scores.of_item[item]].take(saw)
    values = scores.values
    if equating is not None and len(values) > 1:
        # Equated sums are rounded to even steps from 0.
        step = values[1]
        levels = np.rint(equating.equated(item, saw, levels * step) / step).astype(int)
        values = step * np.arange(levels.max() + 1)
    sizes = np.bincount(levels)
    is_occupied = sizes > 0
    values = values[: len(sizes)][is_occupied]
    sizes = sizes[is_occupied]
    mean = np.average(values, weights=sizes)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=sizes)) or 1.0

    centres = None
    if source == "sum":
        strata = np.arange(len(values))
    elif source == "outside":
        strata = _bands(sizes)
    else:
        own_steps = 0 if anchors[item] else _n_steps(part, item)
        n_steps = math.ceil(steps_seen.take(saw).mean()) + own_steps
        centres = _centres(values, min(max(n_steps, 1), N_BANDS), in_points=source == "equated")
        strata = np.searchsorted(centres[1:-1], values, side="right")
    return ItemResponses(
        persons=saw if isinstance(part.persons, slice) else part.persons[saw],
        ranks=as_ranks(responses.take(saw)[None], [points])[0],
        columns=(is_occupied.cumsum() - 1).take(levels),
        scores=(values - mean) / sd,
        strata=strata,
        points=points,
        centres=None if centres is None else (centres - mean) / sd,
    )


def _centres(values: np.ndarray, n_steps: int, *, in_points: bool) -> np.ndarray:
    """At least two evenly spaced scores, from the lowest of the `values` to the highest."""
    if not in_points:
        return np.linspace(values[0], max(values[-1], values[0] + 1e-6), n_steps + 1)
    # On whole points, those who saw every item keep the stratum of their sum.
    lowest = math.floor(values[0])
    span = max(math.ceil(values[-1]) - lowest, 1)
    spacing = max(1, round(span / n_steps))
    return lowest + spacing * np.arange(math.ceil(span / spacing) + 1.0)


def _bands(sizes: np.ndarray) -> np.ndarray:
    """The band of each score, from the persons who have it: the number of quantiles below it."""
    persons_below = sizes.cumsum() - sizes
    quantile_ranks = np.arange(1, N_BANDS) * (sizes.sum() - 1) / N_BANDS
    return np.searchsorted(quantile_ranks, persons_below)
