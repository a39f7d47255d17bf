"""A sample with its matching scores, and what growing asks of it, for many items at once: fit, scan and test."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ift_torch.data.covariates import Binned
from ift_torch.data.scores import Scores
from ift_torch.engine.estimates import Fit, estimate_all
from ift_torch.engine.permutation import Outcome, PermutationTest
from ift_torch.engine.scan import CovariateScan, ItemLeaves, LeafScan
from ift_torch.engine.separation import Estimate
from ift_torch.engine.units import Units
from ift_torch.engine.workspace import download
from ift_torch.model.tree import COMPONENTS_OF, TREES_OF, Rule, leaves_of
from ift_torch.trees.item import ItemModel, Partition, Regrouping, Split
from ift_torch.trees.setting import Setting

Place = tuple[int, int, str, str]
"""An item, a covariate, a component and a leaf. Places sort in the order in which ties are broken."""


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
    def place(self) -> Place:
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
        if estimate.possible is None:  # the scan leaves separated cells out, so it may fit those very badly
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


class Search:
    def __init__(self, setting: Setting, scores: Scores, items: np.ndarray) -> None:
        self.setting, self.scores, self.items = setting, scores, items.tolist()
        self.levels, self._cells = _number_cells(setting, scores, items)

    def roots(self, earlier: Mapping[int, ItemModel] | None = None) -> dict[int, ItemModel]:
        """The items fitted without DIF, starting from their `earlier` fits on other scores."""
        setting, n_levels = self.setting, self.levels.shape[1]
        values = (self.scores.values[self.levels] - self.scores.origin) / self.scores.unit

        def count(items: Sequence[int]) -> list[np.ndarray]:
            n_cells = len(setting.sample.categories[items[0]]) * n_levels
            counts = download(setting.persons.count(items, [self._cells[item] for item in items], n_cells))
            return list(counts.reshape(len(counts), len(items), 1, -1, n_levels).swapaxes(0, 1))

        tables = setting.space.in_batches(
            self.items,
            shape=lambda item: len(setting.sample.categories[item]),
            size=lambda _: 1024 * n_levels,
            work=count,
        )
        partitions = [
            Partition(item, counts, scores, free_steps=setting.options.steps == "free")
            for item, counts, scores in zip(self.items, tables, values, strict=True)
        ]
        starts = [
            earlier[each.item].estimate.curves if earlier and each.item in earlier else np.zeros(each.counts.shape[1:3])
            for each in partitions
        ]
        return {model.item: model for model in self.fit(partitions, starts) if model}

    def fit(self, partitions: Sequence[Partition], starts: Sequence[np.ndarray]) -> list[ItemModel | None]:
        fits = [Fit(partition.table(), start) for partition, start in zip(partitions, starts, strict=True)]
        estimates = self.estimate(fits, [partition.item for partition in partitions])
        return [estimate and ItemModel(each, estimate) for each, estimate in zip(partitions, estimates, strict=True)]

    def estimate(self, fits: Sequence[Fit], items: Sequence[int]) -> list[Estimate | None]:
        estimates = estimate_all(self.setting.space, fits)
        self.setting.unconverged.update(item for item, each in zip(items, estimates, strict=True) if each is None)
        return estimates

    def scan(
        self, models: Sequence[ItemModel], *, every_cut: bool = False
    ) -> list[tuple[ItemModel, str, str, LeafScan]]:
        """Each model's leaves that may still be split, as (model, component, path, scan)."""
        open_leaves = [(model, places) for model in models if (places := self._open_leaves(model))]
        jobs = [
            ItemLeaves(
                item=model.item,
                cells=partial(self.cells, model.item, model.partition.history),
                leaves=[model.leaf(*place) for place in places],
                clusters=[self._clusters_per_bin(model, *place) for place in places],
            )
            for model, places in open_leaves
        ]
        scans = self.setting.scanner.scan(jobs, every_cut=every_cut)
        rows = [
            (model, *place, scan)
            for (model, places), per_leaf in zip(open_leaves, scans, strict=True)
            for place, scan in zip(places, per_leaf, strict=True)
        ]
        self.setting.unconverged.update(
            model.item for model, _, _, scan in rows if any(each.has_failure[scan.row] for each in scan.covariates)
        )
        return rows

    def candidates(self, models: Sequence[ItemModel]) -> list[Candidate]:
        candidates = []
        for model, component, path, (scans, row) in self.scan(models):
            level = self.setting.options.level(max(1, sum(scan.n_cuts[row] > 0 for scan in scans)))
            candidates += [
                Candidate(model, component, path, covariate, scan.best[row], level, binned, scan, row)
                for covariate, (binned, scan) in enumerate(zip(self.setting.covariates, scans, strict=True))
                if math.isfinite(scan.best[row])
            ]
        return candidates

    def test(self, candidates: Sequence[Candidate], *, early_stop: bool, verdicts_only: bool = False) -> list[Outcome]:
        setting = self.setting
        tests = [
            PermutationTest(
                leaf=each.model.leaf(each.component, each.path),
                axis=setting.axes[each.covariate],
                sizes=each.sizes,
                units=partial(self._units, each.model, each.component, each.path, each.covariate),
                is_clustered=setting.clustering is not None,
                needs_clusters=each.covariate in setting.cluster_level,
                statistic=each.statistic,
                level=each.level,
            )
            for each in candidates
        ]
        run = setting.tester.verdicts if verdicts_only else setting.tester.run
        outcomes = run(tests, early_stop=early_stop)
        pairs = zip(candidates, outcomes, strict=True)
        setting.unconverged.update(each.model.item for each, outcome in pairs if not outcome.converged)
        return outcomes

    def cells(self, item: int, history: Sequence[Regrouping]) -> np.ndarray:
        """The cell of each person in the item's roster, after the splits of `history`."""
        setting, cells, subgroups = self.setting, self._cells[item], None
        for covariate, new_subgroup in history:
            bins = setting.in_roster(setting.covariates[covariate].bins, item)
            subgroups = new_subgroup.ravel().take(
                bins if subgroups is None else subgroups * new_subgroup.shape[1] + bins
            )
        if subgroups is None:
            return cells
        return (subgroups * (len(setting.sample.categories[item]) * self.levels.shape[1]) + cells) * (cells > 0)

    def _open_leaves(self, model: ItemModel) -> list[tuple[str, str]]:
        options = self.setting.options
        deepest = math.inf if options.max_depth is None else options.max_depth
        return [
            (component, path)
            for component in (COMPONENTS_OF[options.kind] if self.setting.covariates else ())
            for path in leaves_of(model.partition.trees[TREES_OF[component][0]])
            if len(path) < deepest
        ]

    def _units(self, model: ItemModel, component: str, path: str, covariate: int) -> Units:
        partition, members = model.partition, model.partition.members(component, path)
        cells, n_cells = self.cells(model.item, partition.history), len(members) * partition.counts[0, 0].size
        if len(members) < len(partition.subgroups):
            in_leaf = np.zeros((len(partition.subgroups), partition.counts[0, 0].size), dtype=np.int32)
            in_leaf[list(members)] = np.arange(1, n_cells + 1).reshape(len(members), -1)
            cells = np.append(0, in_leaf).take(cells)
        return self.setting.units(model.item, cells, n_cells, covariate)

    def _clusters_per_bin(self, model: ItemModel, component: str, path: str) -> dict[int, np.ndarray]:
        setting = self.setting
        if not setting.cluster_level:
            return {}
        partition, cells = model.partition, self.cells(model.item, model.partition.history)
        is_member = np.isin(np.arange(len(partition.subgroups)), partition.members(component, path))
        inside = np.append(False, is_member.repeat(partition.counts[0, 0].size)).take(cells)
        return {
            covariate: setting.clusters_per_bin(model.item, inside, covariate) for covariate in setting.cluster_level
        }


def _number_cells(setting: Setting, scores: Scores, items: np.ndarray) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The score levels [items, S] that each item's tables keep, and the cells of its roster before any split.

    With booklets an item keeps its own persons' levels only, so that the empty ones cost nothing.
    """
    ranks, rows = setting.ranks, scores.of_item[items]
    if setting.rosters is None:
        occupied = np.flatnonzero(np.bincount(scores.levels.ravel()))
        kept, n_levels = np.tile(occupied, (len(items), 1)), len(occupied)
        dtype = np.int16 if n_levels * (int(ranks.max(initial=0)) + 2) < 2**15 else np.int32
        place_of = np.zeros(len(scores.values), dtype=dtype)
        place_of[occupied] = np.arange(1, n_levels + 1)
        places = place_of.take(scores.levels)
        cells = {}
        for item, row in zip(items.tolist(), rows.tolist(), strict=True):
            # A gap has the rank -1, which takes its cell to 0 or below.
            cells[item] = np.maximum(ranks[item].astype(dtype) * n_levels + places[row], 0)
        return kept, cells
    levels, ranks = scores.levels[rows[:, None], setting.rosters[items]], ranks[items]
    each_item = np.arange(len(items))[:, None]
    is_occupied = np.zeros((len(items), len(scores.values) + 1), dtype=bool)
    is_occupied[each_item, np.where(ranks < 0, -1, levels)] = True
    is_occupied = is_occupied[:, :-1]
    n_levels = int(is_occupied.sum(axis=1).max(initial=1))
    kept = np.argsort(~is_occupied, axis=1, kind="stable")[:, :n_levels]
    numbered = np.maximum(
        ranks.astype(np.int32) * n_levels + is_occupied.cumsum(axis=1, dtype=np.int32)[each_item, levels], 0
    )
    return kept, dict(zip(items.tolist(), numbered, strict=True))
