"""Each item's responses, with their matching scores and the strata of those."""

from functools import partial

import numpy as np

from ift_torch.data.parts import Part
from ift_torch.engine.strata.compare import ItemJob
from ift_torch.engine.strata.counting import ItemResponses
from ift_torch.matching.scores import Scores, as_ranks

N_BANDS = 25


def item_jobs(part: Part, scores: Scores, *, is_plain_sum: bool) -> list[ItemJob]:
    """One for each testable item of a subscale. A plain sum's values are its strata."""
    sample = part.sample
    jobs = []
    for item in np.flatnonzero(sample.testable).tolist():
        n_persons = int(np.count_nonzero(sample.responses[item] >= 0))
        most_scores = min(n_persons, len(scores.values))
        job = ItemJob(
            make=partial(_responses, part, scores, item, is_plain_sum),
            n_persons=n_persons,
            n_categories=len(sample.categories[item]),
            most_scores=most_scores,
            most_strata=most_scores if is_plain_sum else N_BANDS,
        )
        jobs.append(job)
    return jobs


def _responses(part: Part, scores: Scores, item: int, is_plain_sum: bool) -> ItemResponses:
    responses = part.sample.responses[item]
    points = part.sample.categories[item]
    saw = np.flatnonzero(responses >= 0)
    levels = scores.levels[scores.of_item[item]].take(saw)
    sizes = np.bincount(levels)
    is_occupied = sizes > 0
    values = scores.values[: len(sizes)][is_occupied]
    sizes = sizes[is_occupied]

    centred = values - np.average(values, weights=sizes)
    sd = np.sqrt(np.average(centred**2, weights=sizes))
    return ItemResponses(
        persons=saw if isinstance(part.persons, slice) else part.persons[saw],
        ranks=as_ranks(responses.take(saw)[None], [points])[0],
        columns=(is_occupied.cumsum() - 1).take(levels),
        scores=centred / (sd or 1.0),
        strata=np.arange(len(values)) if is_plain_sum else _bands(sizes),
        points=points,
    )


def _bands(sizes: np.ndarray) -> np.ndarray:
    """The band of each score, from the persons who have it: the number of quantiles below it."""
    persons_below = sizes.cumsum() - sizes
    quantile_ranks = np.arange(1, N_BANDS) * (sizes.sum() - 1) / N_BANDS
    return np.searchsorted(quantile_ranks, persons_below)
