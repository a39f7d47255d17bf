"""How large a split's effect is, for whom the item is harder, and whether the effect is uniform."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.table import CountTable
from ift_torch.engine.effects.sizes import Gap, gaps_between, mantel_haenszel
from ift_torch.engine.effects.std_errors import Contrasts
from ift_torch.engine.fitting.batches import FitRequest
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.fitting.firth import estimate_firth
from ift_torch.engine.splits.scan import TIE
from ift_torch.engine.workspace import stacked
from ift_torch.model.record import DELTA_PER_LOGIT, Effect
from ift_torch.trees.item import Basis, Regrouping, Split, layout_of
from ift_torch.trees.splitter import Candidate, Splitter

PLAINLY_FINITE = 12.0


class Comparison(NamedTuple):
    """The model in which a split's two sides are compared."""

    fit: FitRequest
    sides: list[int]  # the left and the right subgroup
    history: tuple[Regrouping, ...]

    @property
    def is_plainly_separated(self) -> bool:
        """Whether everyone on a side is in the lowest category, or in the highest."""
        used = self.fit.table.counts[self.sides].sum(axis=2).tolist()
        return any(not any(side[1:]) or not any(side[:-1]) for side in used)


class _Fitted(NamedTuple):
    item: int
    comparison: Comparison
    estimate: Estimate


class Measure(NamedTuple):
    """A split's effect, still without its standard error."""

    gap: Gap
    contrast: Contrasts

    def effect(self, std_error: float) -> Effect:
        gap = self.gap
        return Effect(
            size=DELTA_PER_LOGIT * gap.size,
            std_error=DELTA_PER_LOGIT * std_error,
            harder="L" if gap.left_is_lower else "R",
            crossing=gap.crossing,
            penalised=self.contrast.estimate.penalised,
        )


class Effects:
    """The effects of candidates, each fitted once."""

    def __init__(self, splitter: Splitter) -> None:
        self.splitter = splitter
        self._measures: dict[Candidate, Measure | None] = {}

    def are_at_least(self, candidates: Sequence[Candidate], least: float) -> list[bool]:
        """Whether each effect is at least `least`. One that cannot be estimated is not passed over."""
        if not least:
            return [True] * len(candidates)
        sizes = [self._scanned_size(candidate, least) for candidate in candidates]
        measures = iter(
            self.measure(
                [each for each, size in zip(candidates, sizes, strict=True) if size is None]
            )
        )
        for position, size in enumerate(sizes):
            if size is None and (measure := next(measures)):
                sizes[position] = DELTA_PER_LOGIT * measure.gap.size
        return [size is None or size >= least for size in sizes]

    def measure(self, candidates: Sequence[Candidate]) -> list[Measure | None]:
        new = [
            candidate for candidate in dict.fromkeys(candidates) if candidate not in self._measures
        ]
        self._measures.update(
            zip(new, self._measure([candidate.split for candidate in new]), strict=True)
        )
        return [self._measures[candidate] for candidate in candidates]

    def _scanned_size(self, candidate: Candidate, least: float) -> float | None:
        """For an unweighted 0/1 item under `udif` the scan has fitted the effect, unless something is infinite."""
        prepared, scan, row = self.splitter.prepared, candidate.scan, candidate.row
        if prepared.options.kind != "udif" or prepared.is_weighted or scan.shift.shape[1] > 2:
            return None
        shift = abs(float(scan.shift[row, 0]))
        is_finite = max(shift, *map(abs, scan.coefficients[row].tolist())) < PLAINLY_FINITE
        is_clear = candidate.statistic > TIE and abs(DELTA_PER_LOGIT * shift - least) > 1e-6
        return (
            DELTA_PER_LOGIT * shift
            if is_finite and is_clear and candidate.model.estimate.possible is None
            else None
        )

    def _measure(self, splits: Sequence[Split]) -> list[Measure | None]:
        splitter, items = self.splitter, [split.parent.item for split in splits]
        compare = _in_split_model if splitter.prepared.options.kind == "udif" else _with_own_curves
        comparisons = [compare(split) for split in splits]
        ordinary = [
            position for position, each in enumerate(comparisons) if not each.is_plainly_separated
        ]
        fitted = splitter.estimate(
            [comparisons[each].fit for each in ordinary], [items[each] for each in ordinary]
        )
        by_position, estimates = dict(zip(ordinary, fitted, strict=True)), []
        for position, comparison in enumerate(comparisons):
            estimate = by_position.get(position)
            if position not in by_position or (
                estimate and not _has_finite_gap(estimate, comparison.sides)
            ):
                estimate = estimate_firth(comparison.fit.table)
                splitter.note_failures([(items[position], estimate is None)])
            estimates.append(estimate)
        jobs = [
            _Fitted(item, comparison, estimate)
            for item, comparison, estimate in zip(items, comparisons, estimates, strict=True)
            if estimate
        ]
        measures = splitter.prepared.space.in_batches(
            jobs,
            shape=lambda job: job.estimate.table.counts.shape[1:],
            size=lambda job: 8 * job.estimate.table.counts.nbytes,
            work=self._gaps,
        )[::-1]
        return [estimate and measures.pop() for estimate in estimates]

    def _gaps(self, jobs: Sequence[_Fitted]) -> list[Measure]:
        splitter = self.splitter
        layouts = stacked(
            [job.estimate.table.layout.take(job.comparison.sides, axis=0) for job in jobs]
        )
        counts = np.array(
            [job.estimate.table.counts.take(job.comparison.sides, axis=0) for job in jobs]
        )
        coefficients = stacked([job.estimate.coefficients for job in jobs])
        gaps = gaps_between(
            curves=(layouts @ coefficients[:, None, :, None])[..., 0],
            scores=np.array([job.estimate.table.scores for job in jobs]),
            reported=np.array([splitter.scores_of(job.item) for job in jobs]),
            persons=counts.sum(axis=(1, 2)),
            points=np.array([splitter.prepared.sample.categories[job.item] for job in jobs]),
        )
        rows = np.einsum("rsk,rskp->rp", np.array([gap.gradient for gap in gaps]), layouts)
        measures = []
        for (item, comparison, estimate), gap, row in zip(jobs, gaps, rows, strict=True):
            cells = partial(splitter.roster.cells, item, comparison.history)
            measures.append(
                Measure(
                    gap, Contrasts(estimate, row[None, : len(estimate.coefficients)], item, cells)
                )
            )
        return measures


def mh_effects(splitter: Splitter, candidates: Sequence[Candidate]) -> list[float | None]:
    tables = [candidate.split.sides[-1].sum(axis=1) for candidate in candidates]
    ratios = splitter.prepared.space.in_batches(
        tables,
        shape=np.shape,
        size=lambda table: 8 * table.nbytes,
        work=lambda alike: mantel_haenszel(np.array(alike)),
    )
    return [None if log_ratio is None else DELTA_PER_LOGIT * log_ratio for log_ratio in ratios]


def are_non_uniform(splitter: Splitter, candidates: Sequence[Candidate]) -> list[bool]:
    """A slope split is non-uniform only if it is still significant once each side has an intercept of its own."""
    slopes = [candidate for candidate in candidates if candidate.component == "slope"]
    fits = [fit for candidate in slopes for fit in _with_own_intercepts(candidate.split)]
    estimates = splitter.estimate(
        fits, [candidate.model.item for candidate in slopes for _ in range(2)]
    )
    holds_up = {
        candidate: math.erfc(math.sqrt(max(null.deviance - full.deviance, 0) / 2))
        <= candidate.level
        for candidate, null, full in zip(slopes, estimates[::2], estimates[1::2], strict=True)
        if null and full
    }
    return [holds_up.get(candidate, candidate.component == "both") for candidate in candidates]


def _in_split_model(split: Split) -> Comparison:
    partition = split.partition
    sides = [partition.subgroups.index((split.path + side, "")) for side in "LR"]
    return Comparison(
        FitRequest(partition.table(weighted=True), split.start), sides, partition.history
    )


def _with_own_curves(split: Split) -> Comparison:
    """Each side gets its own intercept and slope. A third subgroup, which is not counted, takes everyone else."""
    parent, sides = split.parent.partition, split.sides[-1].sum(axis=1)
    # A side whose persons all have one score has no slope of its own, so it shares the other's.
    slopes = "LR" if (sides.any(axis=1).sum(axis=1) > 1).all() else "LL"
    basis = Basis(("L", "R"), tuple(dict.fromkeys(slopes)), sides.shape[1], free_steps=False)
    layout = layout_of(basis, tuple(zip("LR", slopes, strict=True)))
    table = CountTable(
        np.concatenate([sides, 0 * sides[:1]]),
        parent.scores,
        np.concatenate([layout, 0 * layout[:1]]),
    )
    new_subgroup = np.full((len(parent.subgroups), len(split.left_bins)), 2, dtype=np.int32)
    new_subgroup[list(split.members)] = ~split.left_bins
    start = split.parent.estimate.curves[[split.members[0]] * 3]
    return Comparison(
        FitRequest(table, start),
        [0, 1],
        (*parent.history, Regrouping(split.rule.covariate, new_subgroup)),
    )


def _has_finite_gap(estimate: Estimate, sides: list[int]) -> bool:
    """With two categories the gap is a line. With more it depends on both curves."""
    left, right = estimate.table.layout[sides]
    return bool(
        estimate.identifies(left - right if len(left) == 2 else np.vstack([left, right])).all()
    )


def _with_own_intercepts(split: Split) -> tuple[FitRequest, FitRequest]:
    """The models without and with the slope split, each with an intercept for either side."""
    table, parent, olds = (
        split.partition.table(),
        split.parent.estimate,
        [old for old, _ in split.origins],
    )
    intercepts = np.zeros((*table.layout.shape[:2], 2))
    intercepts[:, :-1] = [[[side == "L", side == "R"]] for _, side in split.origins]
    null = CountTable(
        table.counts, table.scores, np.dstack([parent.table.layout[olds], intercepts])
    )
    full = CountTable(table.counts, table.scores, np.dstack([table.layout, intercepts]))
    return FitRequest(null, parent.curves[olds]), FitRequest(full, split.start)
