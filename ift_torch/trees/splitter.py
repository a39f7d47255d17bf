"""A sample with its matching scores, and what growing asks of it, for many items at once: fit, scan and test."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ift_torch.data.covariates import Binned
from ift_torch.engine.counting.persons import ItemCells
from ift_torch.engine.fitting.batches import FitRequest, estimate_all
from ift_torch.engine.fitting.calibration import own_scores
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.permutation.p_values import run_tests
from ift_torch.engine.permutation.question import Outcome, PermutationTest
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits.scan import CovariateScan, ItemLeaves, LeafScan
from ift_torch.engine.workspace import download
from ift_torch.matching.scores import Scores
from ift_torch.model.tree import COMPONENTS_OF, TREES_OF, Rule, leaves_of
from ift_torch.trees.item import ItemModel, Partition, Split
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.roster import RosterCells

Site = tuple[int, int, str, str]
"""An item, a covariate, a component and a leaf. Sites sort in the order in which ties are broken."""


@dataclass(eq=False)
class Candidate:
    """The best cut of one covariate in one leaf."""

    model: ItemModel
    component: str
    path: str
    covariate: int
    statistic: float
    level: float
    binned: Binned = field(repr=False)
    scan: CovariateScan = field(repr=False)
    row: int = field(repr=False)

    @property
    def site(self) -> Site:
        return self.model.item, self.covariate, self.component, self.path

    @property
    def sizes(self) -> np.ndarray:
        """The leaf's persons per bin."""
        return self.scan.sizes[self.row]

    @property
    def is_plainly_significant(self) -> bool:
        """By the chi-squared distribution and Bonferroni. It only guides the order of the work."""
        return math.erfc(math.sqrt(self.statistic / 2)) * self.scan.n_cuts[self.row] <= self.level

    @cached_property
    def split(self) -> Split:
        scan, row, estimate = self.scan, self.row, self.model.estimate
        n_members = len(self.model.partition.members(self.component, self.path))
        curves, shift = estimate.curves, 0 * scan.shift[row]
        if (
            estimate.possible is None
        ):  # the scan leaves separated cells out, so it may fit those very badly
            curves = estimate.table.layout @ scan.coefficients[row, : len(estimate.coefficients)]
            shift = scan.shift[row]
        return Split(
            parent=self.model,
            component=self.component,
            path=self.path,
            rule=Rule.from_bins(self.covariate, self.binned, scan.left_bins[row], self.sizes),
            left_bins=scan.left_bins[row],
            left=scan.left[row, :, :n_members],
            curves=curves,
            shift=shift,
        )


class Splitter:
    """Fits, scans and tests items on one set of matching scores."""

    def __init__(self, prepared: PreparedSample, scores: Scores, items: np.ndarray) -> None:
        self.prepared, self.scores, self.items = prepared, scores, items.tolist()
        self.roster = RosterCells(prepared, scores, items)
        self.own_scores: dict[int, tuple[float, ...]] = {}
        """Where the scores are abilities, each item's polynomial in them. `roots` fits it."""

    def scores_of(self, item: int) -> np.ndarray:
        """[S]: the matching score at each level of the item's tables."""
        return self.scores.values[self.roster.levels[self.items.index(item)]]

    def roots(self) -> dict[int, ItemModel]:
        """The items fitted without DIF."""
        prepared, n_levels = self.prepared, self.roster.levels.shape[1]

        def count(items: Sequence[ItemCells]) -> list[np.ndarray]:
            counts = download(prepared.persons.count(items, items[0].n_categories * n_levels))
            return list(counts.reshape(len(counts), len(items), 1, -1, n_levels).swapaxes(0, 1))

        jobs = [self.roster.to_count(item, ()) for item in self.items]
        tables = prepared.space.in_batches(
            jobs, shape=lambda job: job.kind, size=lambda _: 1024 * n_levels, work=count
        )
        values = self.scores.values[self.roster.levels]
        if self.scores.are_abilities:
            polynomials = self._fit_own_scores([table[0, 0] for table in tables])
            values = (
                polynomials[:, :1] + (polynomials[:, 1:2] + polynomials[:, 2:] * values) * values
            )
        values, free_steps = (
            (values - self.scores.origin) / self.scores.unit,
            prepared.options.steps == "free",
        )
        partitions = [
            Partition(*each, free_steps) for each in zip(self.items, tables, values, strict=True)
        ]
        starts = [np.zeros(each.counts.shape[1:3]) for each in partitions]
        return {model.item: model for model in self.fit(partitions, starts) if model}

    def fit(
        self, partitions: Sequence[Partition], starts: Sequence[np.ndarray]
    ) -> list[ItemModel | None]:
        fits = [
            FitRequest(partition.table(), start)
            for partition, start in zip(partitions, starts, strict=True)
        ]
        estimates = self.estimate(fits, [partition.item for partition in partitions])
        return [
            estimate and ItemModel(each, estimate)
            for each, estimate in zip(partitions, estimates, strict=True)
        ]

    def estimate(self, fits: Sequence[FitRequest], items: Sequence[int]) -> list[Estimate | None]:
        estimates = estimate_all(self.prepared.space, fits)
        self.note_failures(
            (item, each is None) for item, each in zip(items, estimates, strict=True)
        )
        return estimates

    def scan(
        self, models: Sequence[ItemModel], *, every_cut: bool = False
    ) -> list[tuple[ItemModel, str, str, LeafScan]]:
        """Each model's leaves that may still be split, as (model, component, path, scan)."""
        open_leaves = [(model, places) for model in models if (places := self._open_leaves(model))]
        jobs = [
            ItemLeaves(
                cells=self.roster.to_count(model.item, model.partition.history),
                leaves=[model.leaf(*place) for place in places],
                clusters=[self._clusters_per_bin(model, *place) for place in places],
            )
            for model, places in open_leaves
        ]
        scans = self.prepared.scanner.scan(jobs, every_cut=every_cut)
        rows = [
            (model, *place, scan)
            for (model, places), per_leaf in zip(open_leaves, scans, strict=True)
            for place, scan in zip(places, per_leaf, strict=True)
        ]
        self.note_failures(
            (model.item, each.has_failure[row])
            for model, *_, (scans, row) in rows
            for each in scans
        )
        return rows

    def candidates(self, models: Sequence[ItemModel]) -> list[Candidate]:
        candidates = []
        for model, component, path, (scans, row) in self.scan(models):
            level = self.prepared.options.level(max(1, sum(scan.n_cuts[row] > 0 for scan in scans)))
            candidates += [
                Candidate(
                    model, component, path, covariate, scan.best[row], level, binned, scan, row
                )
                for covariate, (binned, scan) in enumerate(
                    zip(self.prepared.covariates, scans, strict=True)
                )
                if scan.best[row] >= 0
            ]
        return candidates

    def test(
        self, candidates: Sequence[Candidate], *, early_stop: bool, for_anchors: bool = False
    ) -> list[Outcome]:
        prepared = self.prepared
        tests = [
            PermutationTest(
                leaf=each.model.leaf(each.component, each.path),
                binning=prepared.binnings[each.covariate],
                sizes=each.sizes,
                units=partial(self._units, each.model, each.component, each.path, each.covariate),
                is_clustered=prepared.clustering is not None,
                needs_clusters=each.covariate in prepared.cluster_level,
                statistic=each.statistic,
                level=each.level,
            )
            for each in candidates
        ]
        outcomes = run_tests(
            prepared.anchor_drawing if for_anchors else prepared.drawing,
            tests,
            early_stop=early_stop,
        )
        self.note_failures(
            (each.model.item, not own.converged)
            for each, own in zip(candidates, outcomes, strict=True)
        )
        return outcomes

    def note_failures(self, fits: Iterable[tuple[int, bool]]) -> None:
        """From each fit's item, and whether it failed to converge."""
        self.prepared.unconverged.update(item for item, has_failed in fits if has_failed)

    def _fit_own_scores(self, tables: Sequence[np.ndarray]) -> np.ndarray:
        """[items, 3], from their counts [K, S]."""
        space, abilities = self.prepared.space, self.scores.values
        on_all_levels = [np.zeros((len(table), len(abilities))) for table in tables]
        for wide, table, levels in zip(on_all_levels, tables, self.roster.levels, strict=True):
            wide[:, levels] = table
        polynomials = space.in_batches(
            on_all_levels,
            shape=len,
            size=lambda table: 16 * table.nbytes,
            work=lambda alike: own_scores(space, np.array(alike), abilities).tolist(),
        )
        self.own_scores = dict(zip(self.items, map(tuple, polynomials), strict=True))
        return np.array(polynomials).reshape(-1, 3)

    def _open_leaves(self, model: ItemModel) -> list[tuple[str, str]]:
        options = self.prepared.options
        deepest = math.inf if options.max_depth is None else options.max_depth
        return [
            (component, path)
            for component in (COMPONENTS_OF[options.kind] if self.prepared.covariates else ())
            for path in leaves_of(model.partition.trees[TREES_OF[component][0]])
            if len(path) < deepest
        ]

    def _units(self, model: ItemModel, component: str, path: str, covariate: int) -> Units:
        partition, members = model.partition, model.partition.members(component, path)
        cells, n_cells = (
            self.roster.cells(model.item, partition.history),
            len(members) * partition.counts[0, 0].size,
        )
        if len(members) < len(partition.subgroups):
            in_leaf = np.zeros(
                (len(partition.subgroups), partition.counts[0, 0].size), dtype=np.int32
            )
            in_leaf[list(members)] = np.arange(1, n_cells + 1).reshape(len(members), -1)
            cells = np.append(0, in_leaf).take(cells)
        return self.prepared.units(model.item, cells, n_cells, covariate)

    def _clusters_per_bin(
        self, model: ItemModel, component: str, path: str
    ) -> dict[int, np.ndarray]:
        prepared = self.prepared
        if not prepared.cluster_level:
            return {}
        partition, cells = model.partition, self.roster.cells(model.item, model.partition.history)
        is_member = np.isin(np.arange(len(partition.subgroups)), partition.members(component, path))
        inside = np.append(False, is_member.repeat(partition.counts[0, 0].size)).take(cells)
        return {
            covariate: prepared.clusters_per_bin(model.item, inside, covariate)
            for covariate in prepared.cluster_level
        }
