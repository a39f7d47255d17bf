"""How large a split's effect is, for whom the item is harder, and whether the effect is uniform.

The effect is the *gap* between the curves of the split's two sides, averaged over their persons. It
is measured in logits, and reported on the ETS delta scale.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from ift_torch.engine.effects.sizes import Gap, gaps_between, mantel_haenszel
from ift_torch.engine.effects.std_errors import LinearCombinations
from ift_torch.engine.fitting.batches import FitRequest
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.fitting.firth import estimate_firth
from ift_torch.engine.splits.scan import TIE
from ift_torch.engine.workspace import stacked
from ift_torch.model.ets import DELTA_PER_LOGIT
from ift_torch.model.record import Effect
from ift_torch.trees.candidate import Candidate, chi_squared_p_value
from ift_torch.trees.item import WEIGHTS
from ift_torch.trees.sides import Comparison, in_split_model, with_own_curves, with_own_intercepts
from ift_torch.trees.splitter import Splitter

# A coefficient from the scan that is larger than this, in logits, may be on its way to infinity.
PLAINLY_FINITE = 12.0
# An effect from the scan that is this near a limit, in delta units, might fall on the other side
# of it when it is fitted in full.
TOO_CLOSE_TO_CALL = 1e-6


class _FittedComparison(NamedTuple):
    item: int
    comparison: Comparison
    estimate: Estimate


@dataclass(frozen=True)
class Measure:
    """A split's effect, still without its standard error.

    Attributes:
        gap: The gap between the sides, in logits.
        combinations: The gap as a linear function of the coefficients, for the delta method.
        comparison: The model in which it was measured.
    """

    gap: Gap
    combinations: LinearCombinations
    comparison: Comparison

    @property
    def is_penalised(self) -> bool:
        return self.combinations.estimate.penalised

    def effect(self, std_error: float) -> Effect:
        """The effect on the delta scale, given the gap's standard error in logits."""
        return Effect(
            size=DELTA_PER_LOGIT * self.gap.size,
            std_error=DELTA_PER_LOGIT * std_error,
            harder="L" if self.gap.left_is_lower else "R",
            crossing=self.gap.crossing,
            penalised=self.is_penalised,
        )


class Effects:
    """The effects of candidates. Each is fitted when it is first needed, and then kept."""

    def __init__(self, splitter: Splitter) -> None:
        self.splitter = splitter
        self._measures: dict[Candidate, Measure | None] = {}

    def at_least(self, candidates: Sequence[Candidate], least: float) -> list[Candidate]:
        """Those whose effect is `least` or more, in their order.

        A candidate whose effect cannot be estimated is among them, since it may well be large.
        A crossing split must also have a tilt of half as much.
        """
        if not least:
            return list(candidates)
        # In a large sample, uniform DIF nearly always comes with a slight but significant tilt.
        candidates = [
            each for each in candidates if not each.goes_first or _tilt(each) >= least / 2
        ]
        sizes = {candidate: self._scanned_size(candidate, least) for candidate in candidates}
        to_fit = [candidate for candidate, size in sizes.items() if size is None]
        for candidate, measure in zip(to_fit, self.measure(to_fit), strict=True):
            if measure is not None:
                sizes[candidate] = DELTA_PER_LOGIT * measure.gap.size
        return [candidate for candidate, size in sizes.items() if size is None or size >= least]

    def measure(self, candidates: Sequence[Candidate]) -> list[Measure | None]:
        """Each candidate's effect, or None where its fit failed."""
        distinct = dict.fromkeys(candidates)
        new = [candidate for candidate in distinct if candidate not in self._measures]
        self._measures.update(zip(new, self._measure(new), strict=True))
        return [self._measures[candidate] for candidate in candidates]

    def penalised_std_error(self, measure: Measure) -> float:
        """The standard error that a penalised gap has in the same persons without any design.

        Sandwiches and replicates go by how the responses vary. On a separated side they do not
        vary at all, so these methods would take the least certain side for the most certain.
        """
        if self.splitter.prepared.is_weighted:
            comparison = measure.comparison
            unweighted = estimate_firth(comparison.unweighted_table())
            if unweighted is not None:
                job = _FittedComparison(measure.combinations.item, comparison, unweighted)
                (measure,) = self._gaps([job])
        return float(measure.combinations.model_std_errors()[0])

    def is_shift(self, candidate: Candidate) -> bool:
        """Whether its sides keep one slope. Under "dif" each gets its own, for the effect."""
        return candidate.component == "intercept" and self.splitter.prepared.options.kind != "dif"

    def _scanned_size(self, candidate: Candidate, least: float) -> float | None:
        """The effect as the scan has already fitted it, or None if that cannot be relied on.

        For a shift of an unweighted 0/1 item, the gap is just what the left intercept gains.
        """
        prepared = self.splitter.prepared
        scan = candidate.scan
        is_dichotomous = scan.shift.shape[1] == 2
        if not self.is_shift(candidate) or prepared.is_weighted or not is_dichotomous:
            return None
        shift = abs(float(scan.shift[candidate.row, 0]))
        coefficients = scan.coefficients[candidate.row].tolist()
        largest = max(shift, *map(abs, coefficients))
        is_finite = largest < PLAINLY_FINITE and candidate.model.estimate.possible is None
        size = DELTA_PER_LOGIT * shift
        is_clear = candidate.statistic > TIE and abs(size - least) > TOO_CLOSE_TO_CALL
        return size if is_finite and is_clear else None

    def _measure(self, candidates: Sequence[Candidate]) -> list[Measure | None]:
        prepared = self.splitter.prepared
        comparisons = []
        for candidate in candidates:
            compare = in_split_model if self.is_shift(candidate) else with_own_curves
            comparisons.append(compare(candidate.split))
        items = [candidate.item for candidate in candidates]
        fitted = {
            position: _FittedComparison(items[position], comparisons[position], estimate)
            for position, estimate in enumerate(self._fit(comparisons, items))
            if estimate is not None
        }
        measures = prepared.space.in_batches(
            list(fitted.values()),
            shape=lambda job: job.estimate.table.counts.shape[1:],
            size=lambda job: 8 * job.estimate.table.counts.nbytes,
            work=self._gaps,
        )
        measure_at = dict(zip(fitted, measures, strict=True))
        return [measure_at.get(position) for position in range(len(candidates))]

    def _fit(
        self, comparisons: Sequence[Comparison], items: Sequence[int]
    ) -> list[Estimate | None]:
        """By maximum likelihood, or with Firth's penalty where that gives an infinite gap."""
        is_ordinary = [not comparison.is_plainly_separated for comparison in comparisons]
        requests = [comparison.request for comparison in compress(comparisons, is_ordinary)]
        ordinary_fits = iter(self.splitter.estimate(requests, list(compress(items, is_ordinary))))

        estimates = []
        for comparison, item, was_fitted in zip(comparisons, items, is_ordinary, strict=True):
            if was_fitted:
                estimate = next(ordinary_fits)
                # A fit that failed is not a case of separation, and stays without an effect.
                if estimate is None or comparison.has_finite_gap(estimate):
                    estimates.append(estimate)
                    continue
            # The penalty counts as about half a person. Beside heavy weights it would count for
            # less, and the same responses would show a larger effect.
            penalised = estimate_firth(comparison.table_in_persons())
            if penalised is None:
                self.splitter.prepared.unconverged.add(item)
            estimates.append(penalised)
        return estimates

    def _gaps(self, jobs: Sequence[_FittedComparison]) -> list[Measure]:
        """The measures of R fitted comparisons that have the same K and S."""
        splitter = self.splitter
        side_layouts = []
        side_counts = []
        for _, comparison, estimate in jobs:
            side_layouts.append(estimate.table.layout.take(comparison.sides, axis=0))
            side_counts.append(estimate.table.counts.take(comparison.sides, axis=0))
        # `stacked` pads the models that have fewer coefficients with zeros.
        layouts = stacked(side_layouts)  # [R, 2, K, P]
        coefficients = stacked([job.estimate.coefficients for job in jobs])  # [R, P]
        gaps = gaps_between(
            curves=(layouts @ coefficients[:, None, :, None])[..., 0],
            scores=np.array([job.estimate.table.scores for job in jobs]),
            reported=np.array([splitter.scores_of(job.item) for job in jobs]),
            persons=np.array(side_counts).sum(axis=(1, 2)),
            points=np.array([splitter.prepared.sample.categories[job.item] for job in jobs]),
        )
        # The chain rule turns a gap's gradient in the two curves into that in the coefficients.
        by_curves = np.array([gap.gradient for gap in gaps])
        gradients = np.einsum("rsk,rskp->rp", by_curves, layouts)

        measures = []
        for (item, comparison, estimate), gap, gradient in zip(jobs, gaps, gradients, strict=True):
            unpadded = gradient[None, : len(estimate.coefficients)]
            cells = partial(splitter.cells, item, comparison.history)
            measures.append(
                Measure(gap, LinearCombinations(estimate, unpadded, item, cells), comparison)
            )
        return measures


def _tilt(candidate: Candidate) -> float:
    """How much the gap between a root split's sides changes per SD of the score, in delta units.

    It is that of the highest category against the lowest, as the scan fitted it without weights.
    """
    table = candidate.model.estimate.table
    persons = table.counts.sum(axis=(0, 1))
    centred = table.scores - persons @ table.scores / persons.sum()
    sd = np.sqrt(persons @ centred**2 / persons.sum())
    *steps, slope = candidate.scan.shift[candidate.row]
    return float(DELTA_PER_LOGIT * len(steps) * abs(slope) * sd)


def mh_effects(splitter: Splitter, candidates: Sequence[Candidate]) -> list[float | None]:
    """The Mantel-Haenszel effect between each candidate's sides, on the delta scale."""
    tables = [candidate.split.sides[WEIGHTS].sum(axis=1) for candidate in candidates]  # [2, K, S]
    log_odds_ratios = splitter.prepared.space.in_batches(
        tables,
        shape=np.shape,
        size=lambda table: 8 * table.nbytes,
        work=lambda batch: mantel_haenszel(np.array(batch)),
    )
    return [None if value is None else DELTA_PER_LOGIT * value for value in log_odds_ratios]


def non_uniform_among(splitter: Splitter, candidates: Sequence[Candidate]) -> set[Candidate]:
    """The accepted candidates whose DIF is non-uniform.

    A split of "both" components was tested for the slope alone, and so is non-uniform. A split of
    the slope may only mimic a shift of the intercept. It counts if it is still significant once
    each side has an intercept of its own.
    """
    non_uniform = {candidate for candidate in candidates if candidate.component == "both"}
    slope_splits = [candidate for candidate in candidates if candidate.component == "slope"]
    requests: list[FitRequest] = []
    items = []
    for candidate in slope_splits:
        requests += with_own_intercepts(candidate.split)
        items += [candidate.item, candidate.item]
    estimates = splitter.estimate(requests, items)
    for candidate, null, full in zip(slope_splits, estimates[::2], estimates[1::2], strict=True):
        if null is None or full is None:
            continue
        statistic = max(null.deviance - full.deviance, 0)
        if chi_squared_p_value(statistic) <= candidate.level:
            non_uniform.add(candidate)
    return non_uniform
