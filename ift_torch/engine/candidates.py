"""Candidate splits as full refits of their item's model.

Shapes: I items, N leaves, G groups, M groups in a leaf, S score levels, P coefficients, B candidates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ift_torch.engine.binomial import TableLikelihood, score_powers
from ift_torch.engine.newton import minimise
from ift_torch.engine.workspace import Workspace

POWERS = {"intercept": (0,), "slope": (1,), "both": (0, 1)}
"""The powers of the score whose coefficient a split of each component frees."""
BYTES_PER_CELL = 96


class Leaf(NamedTuple):
    component: str
    groups: tuple[int, ...]


class Parents(NamedTuple):
    """The fitted models of items whose trees have one shape, as host arrays."""

    counts: np.ndarray  # [I, G, S, 2]
    live: np.ndarray  # [I, G, S]: False in separated cells, which every larger model fits perfectly too
    scores: np.ndarray  # [I, S]
    layout: np.ndarray  # [G, 2, P]
    coefficients: np.ndarray  # [I, P]
    deviance: np.ndarray  # [I]

    def log_odds(self) -> np.ndarray:
        """[I, G, S]."""
        lines = np.einsum("gkp,ip->igk", self.layout, self.coefficients)
        return lines[:, :, :1] + lines[:, :, 1:] * self.scores[:, None]

    def cell_sums(self) -> np.ndarray:
        """What one person adds to the sums of r, r s, w, w s and w s^2: [I, G, S, 2, 5].

        r is the residual, w the variance and s the score.
        """
        p = np.exp(-np.logaddexp(0, -self.log_odds()))[..., None]
        s = self.scores[:, None, :, None]
        r, w = np.arange(2) - p, (p * (1 - p)).repeat(2, axis=3)
        return np.stack([r, r * s, w, w * s, w * s * s], -1) * self.live[..., None, None]


def level_effects(sums: Tensor, component: str) -> Tensor:
    """One Newton step for a level's own intercept or slope, from its five sums [..., 5]."""
    r0, r1, w0, w1, w2 = sums.unbind(-1)
    if component == "intercept":
        return r0 / (w0 + 1e-9)
    if component == "slope":
        return r1 / (w2 + 1e-9)
    centre = w1 / (w0 + 1e-9)
    spread = w2 - centre * w1
    return torch.where(spread > 1e-6 * w2, (r1 - centre * r0) / spread, 0.0)


class Candidates:
    """Fits any splits of the given leaves. Row i N + n stands for leaf n of item i."""

    def __init__(self, space: Workspace, parents: Parents, leaves: Sequence[Leaf]) -> None:
        self.space, self.parents, self.leaves = space, parents, leaves
        n_items, n_groups, n_levels, _ = parents.counts.shape
        self.width = max(len(leaf.groups) for leaf in leaves)
        self.n_cells = self.width * n_levels * 2
        # Each leaf sees the groups in an order of its own, with its members first.
        orders = np.array([[*leaf.groups, *(g for g in range(n_groups) if g not in leaf.groups)] for leaf in leaves])
        self.members = orders[:, : self.width]
        self.is_member = np.arange(self.width) < np.array([len(leaf.groups) for leaf in leaves])[:, None]
        layouts = np.stack([self._layouts(leaf, order) for leaf, order in zip(leaves, orders, strict=True)], 1)
        self.n_fits, *_, n_coefficients = layouts.shape
        live = parents.live[:, orders].reshape(-1, n_groups, n_levels)
        counts = parents.counts[:, orders].reshape(-1, n_groups, n_levels, 2) * live[..., None]
        starts = np.zeros((n_items, n_coefficients))
        starts[:, : parents.layout.shape[2]] = parents.coefficients
        shared = (parents.scores == parents.scores[0]).all()
        self._counts = space.upload(np.moveaxis(counts, 3, 0))
        self._live = None if parents.live.all() else space.upload(live[:, : self.width], np.float64)
        self._powers = score_powers(space.upload(parents.scores[0] if shared else parents.scores))
        self._layout = space.upload(layouts)
        self._starts, self._deviance = space.upload(starts), space.upload(parents.deviance)
        self._members, self._is_member = space.upload(self.members.ravel()), space.upload(self.is_member)
        layout_bytes = 32 * n_coefficients * (2 * (n_groups + self.width) + n_coefficients)
        self.bytes_each = self.n_fits * (BYTES_PER_CELL * (n_groups + self.width) * n_levels + layout_bytes)

    def in_leaves(self, table: Tensor) -> Tensor:
        """From [I, K, G, ...] to [I N, K, M x ...]: each leaf's part of a table."""
        n_items, n_keys, n_groups = table.shape[:3]
        if n_groups == len(self.leaves) == 1:
            return table.flatten(2)
        parts = table.flatten(3).index_select(2, self._members).view(n_items, n_keys, *self.members.shape, -1)
        if not self.is_member.all():
            parts = parts * self._is_member[:, :, None]
        return parts.transpose(1, 2).reshape(n_items * len(self.leaves), n_keys, -1)

    def level_effects(self, per_bin: Tensor) -> Tensor:
        """[I N, K], from counts [I N, K, cells]."""
        terms = self.parents.cell_sums()[:, self.members].reshape(len(per_bin), -1, 5)
        sums = (per_bin @ self.space.upload(terms)).unflatten(0, (-1, len(self.leaves)))
        effects = level_effects(sums, self.leaves[0].component)
        if self.leaves[-1].component != self.leaves[0].component:
            is_slope = self.space.upload([[leaf.component == "slope"] for leaf in self.leaves])
            effects = torch.where(is_slope, level_effects(sums, "slope"), effects)
        return effects.flatten(0, 1)

    def fit(self, rows: Tensor, left: Tensor) -> Tensor:
        """Fit the splits that send the counts `left` [B, cells] left.

        Each row of the result holds the statistic, which is NaN if the fit failed, and then the coefficients.
        """
        chunks = self.space.in_chunks(len(rows), self.bytes_each, lambda part: self._fit(rows[part], left[part]))
        return torch.cat([left.new_empty(0, 1 + self._starts.shape[1]), *chunks])

    def _fit(self, rows: Tensor, left: Tensor) -> Tensor:
        items, leaves = rows // len(self.leaves), rows % len(self.leaves)
        left = left.view(len(rows), self.width, -1, 2).permute(3, 0, 1, 2)
        if self._live is not None:
            left = left * self._live.index_select(0, rows)
        counts = torch.cat([self._counts.index_select(1, rows), left], 2)
        counts[:, :, : self.width].sub_(left)
        persons, correct = counts[0].add_(counts[1]), counts[1]
        if self.n_fits == 2:
            persons, correct, items = persons.repeat(2, 1, 1), correct.repeat(2, 1, 1), items.repeat(2)
        powers = self._powers if self._powers.dim() == 2 else self._powers.index_select(0, items)
        layout = self._layout.index_select(1, leaves).flatten(0, 1)
        likelihood = TableLikelihood(persons, correct, powers, layout)
        solution = minimise(likelihood, self._starts.index_select(0, items))
        deviance = solution.deviance.view(self.n_fits, -1)
        null = deviance[0] if self.n_fits == 2 else self._deviance.index_select(0, items)
        return torch.cat([(null - deviance[-1]).clamp(min=0)[:, None], solution.coefficients[-len(rows) :]], 1)

    def _layouts(self, leaf: Leaf, order: np.ndarray) -> np.ndarray:
        """[fits, 2 (G + M), P + new]. The left side keeps the leaf's coefficients, and adds offsets to them."""
        powers, old = POWERS[leaf.component], self.parents.layout
        n_groups, _, n_old = old.shape
        layouts = np.zeros((len(powers), n_groups + self.width, 2, n_old + len(powers)))
        layouts[..., :n_old] = old[np.concatenate([order, order[: self.width]])]
        for position, power in enumerate(powers):
            layouts[position:, n_groups:, power, n_old + position] = 1
        return layouts.reshape(len(powers), -1, n_old + len(powers))
