"""The scores that the logistic tests match on."""

from typing import NamedTuple

import numpy as np

from ift_torch.data.parts import Part, parts_of
from ift_torch.data.sample import Sample
from ift_torch.data.subscales import errors_of, of_subscale
from ift_torch.engine.workspace import Workspace
from ift_torch.matching.scores import Scorer, Scores, rows_of_items
from ift_torch.options import Options
from ift_torch.preparation.anchors import AnchorFloor, first_anchors
from ift_torch.preparation.scorer import scorer_of


class MatchedItems(NamedTuple):
    """A matching score, and the items that are matched on it."""

    score: np.ndarray  # [persons]
    uses_score: np.ndarray  # [items]


class MatchingScores:
    """Makes the matching scores of all subscales, from any anchors.

    Attributes:
        first_anchors: [items]: those before purification.
    """

    def __init__(self, sample: Sample, options: Options, space: Workspace) -> None:
        self.sample = sample
        self.warnings: list[str] = []
        self.first_anchors = np.zeros(len(sample.items), dtype=bool)
        self.parts: list[tuple[Part, Scorer | None]] = []
        for part in parts_of(sample):
            if not part.sample.testable.any():
                continue
            scorer = None
            if sample.matching is None:
                with errors_of(part.name):
                    scorer, _, warnings = scorer_of(part.sample, options.score_model, space)
                    self.first_anchors[part.items] = first_anchors(part.sample)
                self.warnings += [of_subscale(part.name, warning) for warning in warnings]
            self.parts.append((part, scorer))

    def matched(self, anchors: np.ndarray) -> list[MatchedItems]:
        """Each score that some testable item is matched on."""
        matched = []
        for part, scorer in self.parts:
            scores = _outside(part.sample) if scorer is None else scorer.scores(anchors[part.items])
            scores = scores.in_whole_sample(part)
            for row in np.unique(scores.of_item[part.items[part.sample.testable]]):
                uses_score = self.sample.testable & (scores.of_item == row)
                matched.append(MatchedItems(scores.values[scores.levels[row]], uses_score))
        return matched

    def anchors_without(self, flagged: np.ndarray) -> np.ndarray:
        """The first anchors without the `flagged` items, which go in order while they can."""
        anchors = self.first_anchors.copy()
        for part, scorer in self.parts:
            assert scorer is not None
            first = self.first_anchors[part.items]
            floor = AnchorFloor(scorer, first, part.sample.testable)
            in_part = np.searchsorted(part.items, flagged[np.isin(flagged, part.items)])
            anchors[part.items] = floor.without(in_part, first)
        return anchors


def _outside(sample: Sample) -> Scores:
    """These regressions are fitted to persons and not to counts, so the score is not rounded."""
    assert sample.matching is not None
    values, levels = np.unique(sample.matching, return_inverse=True)
    return Scores(levels[None], values, rows_of_items(len(sample.items), []))
