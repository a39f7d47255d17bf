"""A sample on the device, and the questions that growing asks of it: scan, part and test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ift_torch.data.covariates import Binned, bin_covariate
from ift_torch.data.sample import Sample
from ift_torch.data.scores import Scores
from ift_torch.engine.binomial import fit_tables
from ift_torch.engine.counts import Cohort, Persons
from ift_torch.engine.cuts import Axis
from ift_torch.engine.draws import sampler_for
from ift_torch.engine.estimates import Table, settle
from ift_torch.engine.permutation import PermutationTest, Trial
from ift_torch.engine.scan import Scan, Scanner
from ift_torch.engine.workspace import Workspace, download
from ift_torch.model.tree import COMPONENTS_OF, TREES_OF, Rule, leaves_of
from ift_torch.options import Options
from ift_torch.trees.clusters import Clustering
from ift_torch.trees.item import ItemModel, Regrouping, Split, parents_of

FIRST_LOOK = 100
ROOT_LAYOUT = np.eye(2)[None]


@dataclass(frozen=True)
class Candidate:
    """The best cut of one covariate in one leaf."""

    model: ItemModel
    component: str
    path: str
    covariate: int
    cut: int
    order: np.ndarray | None
    statistic: float
    coefficients: np.ndarray  # the parent's, refitted, and then the left side's offsets
    level: float

    @property
    def place(self) -> tuple[int, int, str, str]:
        """Sorts in the order in which ties are broken."""
        return self.model.item, self.covariate, self.component, self.path


class Search:
    def __init__(self, sample: Sample, options: Options, space: Workspace) -> None:
        self.sample, self.options, self.space = sample, options, space
        self.covariates: list[Binned] = [bin_covariate(each, options.thresholds) for each in sample.covariates]
        self.clustering = None if sample.clusters is None else Clustering(sample, self.covariates)
        axes = [Axis(c.n_levels, c.has_missing, c.covariate.scale != "unordered") for c in self.covariates]
        self.persons = Persons(space, sample.responses, [c.bins for c in self.covariates], axes, sample.clusters)
        between = self.clustering.cluster_bins if self.clustering else {}
        self.scanner = Scanner(self.persons, options.min_leaf, between) if axes else None
        self.sampler = sampler_for(space)
        self.testable = np.flatnonzero(sample.testable)
        self.unconverged: set[int] = set()
        """The items for which some fit failed."""
        self.searched = np.zeros((len(sample.items), len(axes)), dtype=bool)
        """Whether each covariate has offered each item any cut."""
        self._groups: tuple[Sequence[Regrouping], Tensor | None] = ((), None)

    def match_on(self, scores: Scores, items: np.ndarray) -> dict[int, ItemModel]:
        """Take up new matching scores, and fit the given items without DIF."""
        self.scores = scores
        self.persons.match_on(scores.levels, scores.of_item, len(scores.values))
        if not len(items):
            return {}
        counts = download(self.persons.by_score())[items]
        empty = counts.sum(axis=2) == 0
        levels = np.argsort(empty, axis=1, kind="stable")[:, : (~empty).sum(axis=1).max()]
        counts = np.take_along_axis(counts, levels[:, :, None], axis=1)[:, None]
        values, layouts = (
            (scores.values[levels] - scores.origin) / scores.unit,
            np.tile(ROOT_LAYOUT, (len(items), 1, 1, 1)),
        )
        fits = fit_tables(self.space, counts, values, layouts, np.zeros((len(items), 2)))
        models = {}
        for row, item in enumerate(items.tolist()):
            estimate = settle(Table(counts[row], values[row], ROOT_LAYOUT), fits[0][row], float(fits[1][row]))
            if estimate is None:
                self.unconverged.add(item)
            else:
                models[item] = ItemModel(item, levels[row], estimate)
        return models

    def scan(self, models: Sequence[ItemModel]) -> tuple[list[tuple[ItemModel, str, str]], Scan | None]:
        """Scan items at their root, or one item anywhere. Also gives (model, component, path) for each row."""
        deepest = math.inf if self.options.max_depth is None else self.options.max_depth
        places = [
            (component, path)
            for component in (COMPONENTS_OF[self.options.kind] if models else ())
            for path in leaves_of(models[0].trees[TREES_OF[component][0]])
            if len(path) < deepest
        ]
        if not places or self.scanner is None:
            return [], None
        scan = self.scanner.scan(self._cohort(models), parents_of(models), [models[0].leaf(*p) for p in places])
        rows = [(model, *place) for model in models for place in places]
        self.unconverged.update(rows[row][0].item for row in np.isnan(scan.statistics).any(axis=(1, 2)).nonzero()[0])
        return rows, scan

    def candidates(self, models: Sequence[ItemModel]) -> list[Candidate]:
        rows, scan = self.scan(models)
        if scan is None:
            return []
        has_cuts = (scan.statistics != -np.inf).any(axis=2)
        np.logical_or.at(self.searched, [model.item for model, _, _ in rows], has_cuts)
        can_split = has_cuts.sum(axis=1).tolist()
        return [
            Candidate(
                *rows[row],
                covariate,
                int(scan.best_cut[row, covariate]),
                scan.orders[covariate][row] if covariate in scan.orders else None,
                float(scan.best[row, covariate]),
                scan.best_coefficients[row, covariate],
                self.options.level(can_split[row]),
            )
            for row, covariate in np.argwhere(np.isfinite(scan.best)).tolist()
        ]

    def left_bins(self, covariate: int, cut: int, order: np.ndarray | None) -> np.ndarray:
        assert self.scanner is not None
        return self.scanner.cuts[covariate].left_bins(cut, order)

    def split(self, candidate: Candidate) -> Split:
        left = self.left_bins(candidate.covariate, candidate.cut, candidate.order)
        split = self.part(candidate.model, candidate.component, candidate.path, candidate.covariate, left)
        # The scan leaves separated cells out, so its coefficients may fit those very badly.
        return replace(split, scanned=candidate.coefficients) if candidate.model.estimate.live.all() else split

    def part(self, model: ItemModel, component: str, path: str, covariate: int, left: np.ndarray) -> Split:
        per_bin = self.counts([model], covariate)[0][:, model.leaf(component, path).groups]
        rule = Rule.from_bins(covariate, self.covariates[covariate], left, per_bin.sum(axis=(1, 2, 3)))
        return Split(model, component, path, rule, left, per_bin)

    def counts(self, models: Sequence[ItemModel], covariate: int) -> np.ndarray:
        """[I, K, G, S, 2]."""
        n_bins = self.persons.axes[covariate].n_bins
        return download(self.persons.by_key(self._cohort(models), self.persons.bins[covariate], n_bins))

    def p_value(
        self, candidate: Candidate, split: Split, on_draws: Callable[[int], object], *, verdict_only: bool = False
    ) -> float:
        """With `verdict_only`, a test stops once it cannot pass any more, and its p-value is a lower bound."""
        assert self.scanner is not None
        model, n_draws = candidate.model, self.options.n_permutations
        table = split.per_bin.reshape(len(split.per_bin), -1)
        cohort, parent = self._cohort([model]), parents_of([model])
        trial = Trial(cohort, parent, model.estimate.whitener, split.leaf, candidate.covariate, table)
        test = PermutationTest(self.scanner, self.sampler, self.options.seed, trial)
        first = min(n_draws, FIRST_LOOK) if verdict_only else n_draws
        reaching = test.count_reaching(candidate.statistic, range(first), on_draws)
        if passes((1 + reaching) / (n_draws + 1), candidate.level):
            reaching += test.count_reaching(candidate.statistic, range(first, n_draws), on_draws)
        if test.n_unconverged:
            self.unconverged.add(model.item)
        return (1 + reaching) / (n_draws + 1)

    def _cohort(self, models: Sequence[ItemModel]) -> Cohort:
        history = models[0].history
        # Only the groups of the item in hand are kept, or a million persons would be stored once per item.
        if self._groups[0] is not history:
            groups = None
            for covariate, new_group in history:
                groups = self.persons.regroup(groups, covariate, new_group)
            self._groups = (history, groups)
        items = self.space.upload([model.item for model in models], np.int64)
        levels = self.space.upload(np.stack([model.levels for model in models]), np.int64)
        return Cohort(items, levels, self._groups[1], len(models[0].groups))


def passes(p_value: float, level: float) -> bool:
    return p_value <= level * (1 + 1e-12)
