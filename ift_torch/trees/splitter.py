"""What growing asks of the engine, always for many items at once.

It asks three things: to *fit* a model, to *scan* a model's leaves for the best cut of each
covariate, and to *test* such a cut by permutations.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ift_torch.engine.counting.persons import ItemCells
from ift_torch.engine.fitting.batches import FitRequest, estimate_all
from ift_torch.engine.fitting.estimate import Estimate
from ift_torch.engine.irt.calibration import own_scores
from ift_torch.engine.permutation.p_values import run_tests
from ift_torch.engine.permutation.question import Outcome, PermutationTest
from ift_torch.engine.permutation.units import Units
from ift_torch.engine.splits.scan import ItemLeaves, LeafScan, scan_all
from ift_torch.engine.workspace import download
from ift_torch.matching.scores import Scores
from ift_torch.model.tree import COMPONENTS_OF, is_crossing, leaves_of, tree_of
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.item import PERSONS, ItemModel, Partition, Regrouping
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.roster import RosterCells


class ScannedLeaf(NamedTuple):
    """A leaf of an item's model, with its scan over all covariates."""

    model: ItemModel
    component: str
    path: str
    scan: LeafScan

    @property
    def n_covariates(self) -> int:
        """Those that can split it."""
        return sum(covariate.n_cuts[self.scan.row] > 0 for covariate in self.scan.covariates)


class Splitter:
    """Fits, scans and tests some items on their matching scores, of which each subscale has a set.

    Each round of purification has other scores, and so a splitter of its own.

    Attributes:
        roster_of: For each item that it works on, what gives the cell that a person is counted in.
        own_scores: Where the scores are abilities, an item is matched on its *own score*: the
            quadratic in ability in which its log-odds are straight. These are its three
            coefficients, by item, from the constant up. `roots` fits them.
    """

    def __init__(
        self, prepared: PreparedSample, scores: Sequence[Scores], items: np.ndarray
    ) -> None:
        self.prepared = prepared
        self._rosters = []
        for of_subscale in scores:
            in_subscale = items[of_subscale.of_item[items] >= 0]
            if len(in_subscale):
                self._rosters.append(RosterCells(prepared, of_subscale, in_subscale))
        self.roster_of = {item: roster for roster in self._rosters for item in roster.items}
        self.own_scores: dict[int, tuple[float, ...]] = {}

    def scores_of(self, item: int) -> np.ndarray:
        """[S]: the matching score at each level of the item's tables, as it is reported."""
        return self.roster_of[item].scores_of(item)

    def cells(self, item: int, history: Sequence[Regrouping]) -> np.ndarray:
        """[positions]: each person's cell after the splits of `history`."""
        return self.roster_of[item].cells(item, history)

    def roots(self) -> dict[int, ItemModel]:
        """Each item's model without DIF. An item whose fit fails is left out."""
        partitions = [root for roster in self._rosters for root in self._unsplit(roster)]
        partitions.sort(key=lambda partition: partition.item)
        flat_curves = [np.zeros((1, partition.n_categories)) for partition in partitions]
        models = self.fit(partitions, flat_curves)
        return {model.item: model for model in models if model is not None}

    def fit(
        self, partitions: Sequence[Partition], starts: Sequence[np.ndarray]
    ) -> list[ItemModel | None]:
        """Fit each partition without weights, beginning at the curves [G, K] in `starts`."""
        requests = [
            FitRequest(partition.table(), start)
            for partition, start in zip(partitions, starts, strict=True)
        ]
        estimates = self.estimate(requests, [partition.item for partition in partitions])
        return [
            None if estimate is None else ItemModel(partition, estimate)
            for partition, estimate in zip(partitions, estimates, strict=True)
        ]

    def estimate(
        self, requests: Sequence[FitRequest], items: Sequence[int]
    ) -> list[Estimate | None]:
        """Fit any tables. One that fails gives None, and its item is noted for a warning."""
        estimates = estimate_all(self.prepared.space, requests)
        for item, estimate in zip(items, estimates, strict=True):
            if estimate is None:
                self.prepared.unconverged.add(item)
        return estimates

    def scan(self, models: Sequence[ItemModel], *, every_cut: bool = False) -> list[ScannedLeaf]:
        """Scan the leaves that may still be split.

        Only the cuts that could be the best are fitted, unless `every_cut` is asked for.
        """
        to_scan = [(model, leaves) for model in models for leaves in self._open_leaves(model)]
        jobs = [self._scan_job(model, leaves) for model, leaves in to_scan]
        scans_by_model = scan_all(
            self.prepared.space, jobs, min_leaf=self.prepared.options.min_leaf, every_cut=every_cut
        )

        scanned = []
        for (model, leaves), scans in zip(to_scan, scans_by_model, strict=True):
            for (component, path), scan in zip(leaves, scans, strict=True):
                scanned.append(ScannedLeaf(model, component, path, scan))
                if any(covariate.has_failure[scan.row] for covariate in scan.covariates):
                    self.prepared.unconverged.add(model.item)
        return scanned

    def candidates(self, models: Sequence[ItemModel]) -> list[Candidate]:
        """The best cut of each covariate, in each leaf that may still be split."""
        leaves = [leaf for leaf in self.scan(models) if leaf.n_covariates]
        n_leaves = Counter((leaf.model, leaf.component) for leaf in leaves)
        candidates = []
        for leaf in leaves:
            candidates.extend(self._candidates_in(leaf, n_leaves[leaf.model, leaf.component]))
        return candidates

    def test(
        self,
        candidates: Sequence[Candidate],
        *,
        early_stop: bool = False,
        for_anchors: bool = False,
    ) -> list[Outcome]:
        """Each candidate's permutation test.

        With `for_anchors` only the verdicts are exact, which is all that purification needs.
        """
        drawing = self.prepared.anchor_drawing if for_anchors else self.prepared.drawing
        if drawing.verdicts_only:
            # Stopping early changes no verdict. Tests that will probably pass are quickest without
            # the pauses. The guess is useless for sorted levels.
            early_stop = any(
                candidate.scan.cuts.needs_effects or not candidate.is_plainly_significant
                for candidate in candidates
            )
        tests = [self.test_of(candidate) for candidate in candidates]
        outcomes = run_tests(drawing, tests, early_stop=early_stop)
        for candidate, outcome in zip(candidates, outcomes, strict=True):
            if not outcome.converged:
                self.prepared.unconverged.add(candidate.item)
        return outcomes

    def _unsplit(self, roster: RosterCells) -> list[Partition]:
        """The items of one subscale, counted while all persons are one subgroup."""
        counts = self._count_roots(roster)
        scores = roster.scores.values[roster.levels]
        if roster.scores.are_abilities:
            polynomials = self._fit_own_scores(roster, [table[PERSONS, 0] for table in counts])
            self.own_scores.update(zip(roster.items, map(tuple, polynomials), strict=True))
            constant, linear, square = np.array(polynomials).reshape(-1, 3).T[:, :, None]
            scores = constant + (linear + square * scores) * scores
        # The engine's tolerances expect scores of a usual size, whatever the user's scale is.
        scores = (scores - roster.scores.origin) / roster.scores.unit
        free_steps = self.prepared.options.steps == "free"
        return [
            Partition(item, item_counts, item_scores, free_steps)
            for item, item_counts, item_scores in zip(roster.items, counts, scores, strict=True)
        ]

    def _count_roots(self, roster: RosterCells) -> list[np.ndarray]:
        """[W, 1, K, S] for each item."""
        n_levels = roster.levels.shape[1]

        def count(batch: Sequence[ItemCells]) -> list[np.ndarray]:
            n_categories = batch[0].n_categories
            flat = download(self.prepared.persons.count(batch, n_categories * n_levels))
            counts = flat.reshape(len(flat), len(batch), 1, n_categories, n_levels)
            return list(counts.swapaxes(0, 1))

        jobs = [roster.to_count(item, history=()) for item in roster.items]
        return self.prepared.space.in_batches(
            jobs, shape=lambda job: job.kind, size=lambda _: 1024 * n_levels, work=count
        )

    def _fit_own_scores(
        self, roster: RosterCells, tables: Sequence[np.ndarray]
    ) -> list[list[float]]:
        """The coefficients of each item's own score, from its counts [K, S]."""
        space = self.prepared.space
        abilities = roster.scores.values
        # Items may keep different score levels, but a batch needs the same ones for all.
        on_all_levels = []
        for table, levels in zip(tables, roster.levels, strict=True):
            widened = np.zeros((len(table), len(abilities)))
            widened[:, levels] = table
            on_all_levels.append(widened)
        return space.in_batches(
            on_all_levels,
            shape=len,
            size=lambda table: 16 * table.nbytes,
            work=lambda batch: own_scores(space, np.array(batch), abilities).tolist(),
        )

    def _open_leaves(self, model: ItemModel) -> list[list[tuple[str, str]]]:
        """The component and the path of each leaf that may still be split.

        They come in the sets that the engine can scan together. A split of both trees frees two
        coefficients, and any other frees one.
        """
        if not self.prepared.covariates:
            return []
        options = self.prepared.options
        max_depth = math.inf if options.max_depth is None else options.max_depth
        trees = model.partition.trees
        sets: dict[bool, list[tuple[str, str]]] = {}
        for component in COMPONENTS_OF[options.kind]:
            if is_crossing(options.kind, component) and any(trees):
                continue
            for path in leaves_of(trees[tree_of(component)]):
                if len(path) < max_depth:
                    sets.setdefault(component == "both", []).append((component, path))
        return list(sets.values())

    def _scan_job(self, model: ItemModel, leaves: Sequence[tuple[str, str]]) -> ItemLeaves:
        return ItemLeaves(
            persons=self.prepared.persons,
            cells=self.roster_of[model.item].to_count(model.item, model.partition.history),
            leaves=[model.leaf(component, path) for component, path in leaves],
            clusters=[self._clusters_per_bin(model, component, path) for component, path in leaves],
        )

    def _candidates_in(self, leaf: ScannedLeaf, n_leaves: int) -> list[Candidate]:
        options = self.prepared.options
        scans = leaf.scan.covariates
        row = leaf.scan.row
        level = options.level(leaf.component, leaf.n_covariates, n_leaves)
        # Without tests, whatever went first would always be taken.
        goes_first = is_crossing(options.kind, leaf.component) and options.n_draws > 0
        return [
            Candidate(
                model=leaf.model,
                component=leaf.component,
                path=leaf.path,
                covariate=covariate,
                statistic=scan.best[row],
                level=level,
                goes_first=goes_first,
                binned=self.prepared.covariates[covariate],
                leaf_scan=leaf.scan,
            )
            for covariate, scan in enumerate(scans)
            if scan.best[row] >= 0  # so that some cut could be fitted
        ]

    def test_of(self, candidate: Candidate) -> PermutationTest:
        """The candidate's test, as the engine is asked it."""
        prepared = self.prepared
        return PermutationTest(
            leaf=candidate.model.leaf(candidate.component, candidate.path),
            binning=prepared.binnings[candidate.covariate],
            sizes=candidate.sizes,
            # Listing the persons takes time, and many tests are decided from the counts alone.
            units=partial(self._units, candidate),
            is_clustered=prepared.clustering is not None,
            needs_clusters=candidate.covariate in prepared.cluster_level,
            statistic=candidate.statistic,
            level=candidate.level,
            seed=prepared.options.seed,
        )

    def _units(self, candidate: Candidate) -> Units:
        """The persons or clusters that the candidate's test shuffles."""
        partition = candidate.model.partition
        members = partition.members(candidate.component, candidate.path)
        cells = self.cells(candidate.item, partition.history)
        n_cells = len(members) * partition.cells_per_subgroup
        if len(members) < len(partition.subgroups):
            # Number the leaf's own cells from 1, and send all the item's other cells to 0.
            shape = (len(partition.subgroups), partition.cells_per_subgroup)
            cell_in_leaf = np.zeros(shape, dtype=np.int32)
            cell_in_leaf[list(members)] = np.arange(1, n_cells + 1).reshape(len(members), -1)
            # The leading 0 is for cell 0, the persons who did not see the item.
            cells = np.append(0, cell_in_leaf).take(cells)
        return self.prepared.units(candidate.item, cells, n_cells, candidate.covariate)

    def _clusters_per_bin(
        self, model: ItemModel, component: str, path: str
    ) -> dict[int, np.ndarray]:
        """For each cluster-level covariate, how many of a leaf's clusters are in each bin."""
        prepared = self.prepared
        if not prepared.cluster_level:
            return {}
        partition = model.partition
        is_member = np.zeros(len(partition.subgroups), dtype=bool)
        is_member[list(partition.members(component, path))] = True
        # The leading False is for cell 0, the persons who did not see the item.
        is_leaf_cell = np.append(False, is_member.repeat(partition.cells_per_subgroup))
        in_leaf = is_leaf_cell.take(self.cells(model.item, partition.history))
        return {
            covariate: prepared.clusters_per_bin(model.item, in_leaf, covariate)
            for covariate in prepared.cluster_level
        }
