"""The contrasts of one subscale's testable items, or the whole test's, with their purification."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.analyses.contrasts import contrast_notes
from ift_torch.analyses.contrasts.categories import MODERATE_ODDS_RATIO, Columns, graded
from ift_torch.analyses.contrasts.levels import LevelContrasts
from ift_torch.analyses.contrasts.strata import item_jobs
from ift_torch.data.covariates import bin_covariate
from ift_torch.data.few_clusters import Freedom, LevelsInUnits, VarianceUnits
from ift_torch.data.parts import Part
from ift_torch.engine.contrasts.compare import compare_groups
from ift_torch.engine.contrasts.counting import DeviceDesign, Grouping
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import listing
from ift_torch.matching.checks.score import Flag, Flagged, check_score
from ift_torch.options import Options, check_choice, check_whole
from ift_torch.preparation.anchors import AnchorFloor, first_anchors
from ift_torch.preparation.scorer import scorer_of

# The positions of some focal levels, by the position of their covariate.
Choice = dict[int, list[int]]


@dataclass(frozen=True)
class ContrastOptions:
    """The options that `contrasts` has and `fit` has not."""

    min_group: int
    equal_levels: bool
    correct: bool

    def __post_init__(self) -> None:
        check_whole("min_group", self.min_group, 1)
        check_choice("equal_levels", self.equal_levels, (False, True))
        check_choice("correct", self.correct, (False, True))


class Settings(NamedTuple):
    """What all subscales of one call share."""

    options: Options
    own: ContrastOptions
    space: Workspace
    design: DeviceDesign
    units: VarianceUnits | None


class SubscaleContrasts:
    """After `run`, `notes` and `warnings` hold what is to be said of this subscale."""

    def __init__(
        self, part: Part, comparisons: Sequence[LevelContrasts], settings: Settings
    ) -> None:
        self.part = part
        self.comparisons = comparisons
        self.settings = settings
        self.testable = np.flatnonzero(part.sample.testable)
        self.warnings: list[str] = []
        self.scorer = None
        self.source = "outside"
        if part.sample.matching is None:
            self.scorer, scoring, self.warnings = scorer_of(
                part.sample, settings.options.score_model, settings.space
            )
            self.source = scoring.source
        self.anchors = first_anchors(part.sample)
        self.notes = [contrast_notes.score_note(self.source, part.sample)]
        self.freedoms = [self._freedom(comparison.grouping) for comparison in comparisons]

    def run(self) -> list[Columns]:
        """The columns of each covariate."""
        everything = {
            covariate: list(range(len(comparison.grouping.focal)))
            for covariate, comparison in enumerate(self.comparisons)
        }
        found = self._compare(self.anchors, everything)
        if self.settings.options.purify:
            self._second_step(found)
        self._check_score(found)
        return found

    def _freedom(self, grouping: Grouping) -> Freedom | None:
        """[items, F]."""
        if self.settings.units is None:
            return None
        in_units = LevelsInUnits(self.settings.units, grouping.levels, grouping.n_levels)
        weights = self.settings.design.on_host.weights
        weights = np.ones(len(grouping.levels)) if weights is None else weights
        if grouping.factors is not None:
            weights = weights * grouping.factors[grouping.levels]
        in_whole_sample = np.arange(len(weights))[self.part.persons]
        by_item = []
        for item in self.testable:
            saw = in_whole_sample[self.part.sample.responses[item] >= 0]
            by_item.append(in_units.freedom(saw, weights[saw], grouping.reference))
        df, inflation = np.stack(by_item, axis=1)[:, :, grouping.focal]
        return Freedom(df, inflation)

    def _compare(self, anchors: np.ndarray, choice: Choice) -> list[Columns]:
        settings = self.settings
        groupings = []
        freedoms = []
        for covariate, chosen in choice.items():
            grouping = self.comparisons[covariate].grouping
            groupings.append(grouping._replace(focal=grouping.focal[chosen]))
            freedom = self.freedoms[covariate]
            freedoms.append(
                freedom and Freedom(freedom.df[:, chosen], freedom.inflation[:, chosen])
            )
        found = compare_groups(
            settings.space,
            settings.design,
            item_jobs(self.part, self.scorer, self.source, anchors),
            groupings,
            MODERATE_ODDS_RATIO,
            correct=settings.own.correct,
        )
        points = [self.part.sample.categories[item] for item in self.testable]
        return [
            graded(statistics, freedom, points, settings.options.alpha, settings.own.min_group)
            for statistics, freedom in zip(found, freedoms, strict=True)
        ]

    def _second_step(self, found: list[Columns]) -> None:
        """Redo each contrast without its large items in the score, and overwrite its columns."""
        assert self.scorer is not None
        floor = AnchorFloor(self.scorer, self.anchors, self.part.sample.testable)
        # Contrasts that lose the same items share a score, and are redone together.
        choices: dict[tuple[int, ...], Choice] = {}
        for covariate, columns in enumerate(found):
            for focal in range(columns["category"].shape[1]):
                if removed := self._to_remove(columns, covariate, focal, floor):
                    choices.setdefault(removed, {}).setdefault(covariate, []).append(focal)
        for removed, choice in choices.items():
            anchors = self.anchors.copy()
            anchors[list(removed)] = False
            redone = self._compare(anchors, choice)
            for (covariate, chosen), again in zip(choice.items(), redone, strict=True):
                for name, column in again.items():
                    found[covariate][name][:, chosen] = column
            left_out = listing((self.part.sample.items[item] for item in removed), 20)
            contrasts = self._in_words(choice)
            self.notes.append(f"For {contrasts}, purification leaves out of the score: {left_out}.")

    def _to_remove(
        self, columns: Columns, covariate: int, focal: int, floor: AnchorFloor
    ) -> tuple[int, ...]:
        """One contrast's C and CC anchors. If the score cannot spare all, the largest go first."""
        largest_first = np.argsort(-np.abs(columns["smd_sd"][:, focal]), kind="stable")
        categories = columns["category"][:, focal]
        large = [self.testable[row] for row in largest_first if categories[row].startswith("C")]
        anchors = floor.without(large, self.anchors)
        kept = [self.part.sample.items[item] for item in large if anchors[item]]
        if kept:
            warning = Message(
                f"For {self._in_words({covariate: [focal]})}, too few items would be left, so the "
                f"score still holds these with large DIF: {listing(kept)}. Read it with care, or "
                "give an outside score with ",
                Remedy("matching"),
                ".",
            )
            self.warnings.append(warning)
        return tuple(np.flatnonzero(self.anchors & ~anchors).tolist())

    def _in_words(self, choice: Choice) -> str:
        parts = []
        for covariate, chosen in choice.items():
            comparison = self.comparisons[covariate]
            labels = listing((comparison.focal_labels[focal] for focal in chosen), 100)
            parts.append(f"{comparison.variable} = {labels}")
        return " and ".join(parts)

    def _check_score(self, found: Sequence[Columns]) -> None:
        """The checks that the trees make, with the findings in place of their splits."""
        sample = self.part.sample
        names = [measured.covariate.name for measured in sample.covariates]
        flags = []
        for comparison, columns in zip(self.comparisons, found, strict=True):
            grouping = comparison.grouping
            levels = grouping.levels[self.part.persons]
            is_finding = np.isin(columns["category"].astype("U1"), ["B", "C"])
            for row, focal in zip(*np.nonzero(is_finding), strict=True):
                sides = partial(_sides, levels, grouping, grouping.focal[focal])
                flags.append(Flag(int(self.testable[row]), names.index(comparison.variable), sides))
        binned = [bin_covariate(measured, "auto") for measured in sample.covariates]
        flagged = Flagged(sample, flags, self.source, is_subscale=self.part.name is not None)
        checks = check_score(flagged, binned)
        self.notes += checks.notes
        self.warnings += checks.warnings
        self.warnings += contrast_notes.gap_warnings(self.comparisons, found, self.source)


def _sides(
    levels: np.ndarray, grouping: Grouping, focal: int, persons: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    levels = levels.take(persons)
    if grouping.reference is None:
        return levels == focal, (levels != focal) & (levels < grouping.n_levels)
    return levels == focal, levels == grouping.reference
