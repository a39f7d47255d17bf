"""The gaps and their standard errors, from the finished calibrations."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ift_torch.consequences.comparisons import Comparison, standardised
from ift_torch.consequences.item_copies import AS_SCORED, DROPPED, ItemCopies
from ift_torch.consequences.item_error import (
    ItemEffects,
    are_linked,
    bias_from_dif,
    item_effects,
    link_variance,
)
from ift_torch.consequences.sampling_error import SamplingPlan
from ift_torch.engine.irt.influence import Influence
from ift_torch.engine.irt.recalibration import Calibrations, Examinees
from ift_torch.engine.workspace import download
from ift_torch.model.consequences import Gap
from ift_torch.model.levels import Levels

# The work grows with the square of the parameters. In a bank with more than these, the unflagged
# items count as known. They are the same before and after, and the gap is free of their scale.
MOST_PARAMETERS = 2000
DIGITS = 5  # so that the last digits of a device leave no trace

NOT_LINKED = "the level shares no items with the reference level"
ALL_SPLIT = "every item that the level shares with the reference level is split between them"
TOO_FEW_LEFT = "too few items are left without the flagged ones"
TOO_FEW_LINKS = "the level shares too few unsplit items with the reference level for an error"


class GapEstimator:
    """Fills in the figures of some comparisons."""

    def __init__(
        self,
        examinees: Examinees,
        calibrations: Calibrations,
        copies: ItemCopies,
        comparisons: Sequence[Comparison],
    ) -> None:
        self.examinees = examinees
        self.calibrations = calibrations
        self.copies = copies
        self.comparisons = comparisons
        self.slopes = download(calibrations.parameters.items[:, :, -1])
        self.influences = [self._influence(model) for model in range(copies.split_model + 1)]

    def gaps(self, plan: SamplingPlan, by_covariate: Sequence[Levels]) -> Iterator[Gap]:
        of_gaps, of_changes = plan.variances(self._influences_of_persons()).reshape(2, -1)
        for comparison, *variances in zip(self.comparisons, of_gaps, of_changes, strict=True):
            of_person = by_covariate[comparison.gap.covariate].of_person
            sides = [of_person == level for level in comparison.levels]
            df, inflation = plan.allowance(sides)
            weights = [plan.weights[plan.persons[side]] for side in sides]
            typical_weights = np.array([side @ side / side.sum() for side in weights])
            gap = self._gap(comparison, inflation * np.array(variances), typical_weights)
            yield _rounded(replace(gap, df=df))

    def _gap(
        self, comparison: Comparison, sampling: np.ndarray, typical_weights: np.ndarray
    ) -> Gap:
        """`sampling` holds the sampling variances of the gap as scored, and of its change."""
        split_model = self.copies.split_model
        if not self._is_linked(comparison, AS_SCORED):
            return replace(comparison.gap, reason=NOT_LINKED)
        before, sd_before = self._estimate(comparison, AS_SCORED)
        gap = replace(comparison.gap, as_scored=before, std_error=np.sqrt(sampling[0]))
        if not self._is_linked(comparison, split_model):
            return replace(gap, reason=ALL_SPLIT)
        after, sd_after = self._estimate(comparison, split_model)
        gap = self._with_dropped(replace(gap, split=after), comparison)

        linking = self._effects(comparison, split_model, typical_weights)
        if not linking.can_link:
            return replace(gap, reason=TOO_FEW_LINKS)
        of_link = 0.0 if split_model == AS_SCORED else link_variance(linking) / sd_after**2
        bias, of_bias = bias_from_dif(self._effects(comparison, AS_SCORED, typical_weights))
        # Splitting takes out the DIF that was flagged. The rest of the bias is still in the gap.
        bias_left = after - before + bias / sd_before
        return replace(
            gap,
            split_std_error=np.sqrt(sampling[0] + of_bias / sd_before**2 + bias_left**2),
            change_std_error=np.sqrt(sampling[1] + of_link),
        )

    def _with_dropped(self, gap: Gap, comparison: Comparison) -> Gap:
        if self.copies.split_model == AS_SCORED:
            return replace(gap, dropped=gap.as_scored)
        if len(self.copies.is_used) <= DROPPED or not self._is_linked(comparison, DROPPED):
            return replace(gap, reason=TOO_FEW_LEFT)
        return replace(gap, dropped=self._estimate(comparison, DROPPED)[0])

    def _estimate(self, comparison: Comparison, model: int) -> tuple[float, float]:
        gap, sd, _ = standardised(self.calibrations.group_sums[model], comparison)
        return gap, sd

    def _is_linked(self, comparison: Comparison, model: int) -> bool:
        groups = list(dict.fromkeys([*comparison.groups, *comparison.pooled]))
        information = self.influences[AS_SCORED].item_residuals.variances[groups]
        return are_linked((information > 0) & self.copies.is_used[model], level=0, reference=1)

    def _effects(self, comparison: Comparison, model: int, weights: np.ndarray) -> ItemEffects:
        sums = self.influences[model].item_residuals
        return item_effects(sums, comparison.groups, weights, self.copies.items, self.slopes[model])

    def _influence(self, model: int) -> Influence:
        sums = self.calibrations.group_sums[model]
        derivatives = np.array([standardised(sums, each)[2] for each in self.comparisons])
        is_used = self.copies.is_used[model]
        is_small = self.examinees.n_categories.sum() <= MOST_PARAMETERS
        all_are_free = is_small or not self.copies.is_unflagged.any()
        is_free = is_used if all_are_free else is_used & ~self.copies.is_unflagged
        return Influence(
            self.examinees,
            self.calibrations,
            model,
            derivatives,
            is_free,
            sets_the_scale=all_are_free,
        )

    def _influences_of_persons(self) -> Iterator[tuple[slice, np.ndarray]]:
        """For each run of persons, their influences on the gaps and then those on the changes."""

        def of_some(persons: slice) -> tuple[slice, np.ndarray]:
            chunk = self.examinees.chunk(persons)
            by_model = [download(influence.of(chunk)) for influence in self.influences]
            return persons, np.vstack([by_model[0], by_model[-1] - by_model[0]])

        bytes_per_person = max(influence.bytes_per_person for influence in self.influences)
        return self.examinees.space.in_chunks(self.examinees.n_persons, bytes_per_person, of_some)


def _rounded(gap: Gap) -> Gap:
    # Adding zero turns -0.0 into 0.0.
    numbers = {name: value for name, value in vars(gap).items() if isinstance(value, float)}
    rounded: dict[str, Any] = {
        name: round(float(value), DIGITS) + 0.0 for name, value in numbers.items()
    }
    return replace(gap, **rounded)
