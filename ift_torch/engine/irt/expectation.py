"""The E step of the calibration: sums over the persons' posteriors of ability, at N nodes.

The sums come as one table [I + G + 1, N + 1], so that it can be added up and corrected whole.

- Each of the I items has its expected persons at each node, and then its sum of rank times ability.
  A response's *rank* is its category, counted from 0.
- Each of the G background groups has zeros, and then the sum of its persons' abilities.
- The last row has all persons at each node.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from ift_torch.engine.workspace import Workspace

# Where fewer of the items than this were seen, going through lists of the responses is quicker.
SPARSE_SHARE = 0.1


class Population(NamedTuple):
    """Ability is normal, around the sum of the effects of a person's background groups."""

    effects: Tensor  # [G]
    variance: Tensor  # a single number

    def log_density(self, groups: Tensor, nodes: Tensor) -> Tensor:
        """[persons, N], up to a constant for each person, from their groups [G, persons]."""
        means = self.effects @ groups
        return torch.addr(nodes.square() / -2, means, nodes).div_(self.variance)


class Sums(Protocol):
    """Some persons' responses and groups, on the device."""

    def __call__(self, log_odds: Tensor, slopes: Tensor, population: Population) -> Tensor:
        """The table of sums, for items with these `log_odds` [I, K, N] and `slopes` [I]."""


def sums_over(space: Workspace, ranks: np.ndarray, groups: np.ndarray, nodes: Tensor) -> Sums:
    """For the persons with these categories [I, persons], where -1 is a gap."""
    if np.count_nonzero(ranks >= 0) < SPARSE_SHARE * ranks.size:
        return _FromLists(space, ranks, groups, nodes)
    return _FromTable(space, ranks, groups, nodes)


class _FromTable:
    """By matrix products over all persons and items."""

    def __init__(
        self, space: Workspace, ranks: np.ndarray, groups: np.ndarray, nodes: Tensor
    ) -> None:
        self.space = space
        self.nodes = nodes
        self.has_gaps = bool(ranks.min() < 0)
        self.ranks = space.upload(ranks)
        self.groups = space.upload(groups)

    def __call__(self, log_odds: Tensor, slopes: Tensor, population: Population) -> Tensor:
        log_norms = log_odds.logsumexp(1)

        def sums(persons: slice) -> Tensor:
            ranks = self.ranks[:, persons].double()
            groups = self.groups[:, persons].double()
            seen = None
            if self.has_gaps:
                seen = ranks.clamp(max=0).add_(1)  # 0 for a gap, whose rank is -1, and else 1
                ranks = ranks.clamp(min=0)
            # Up to a constant, a person's log-likelihood at a node is the node times their sum of
            # slope times rank, less the log-normalisers of the items that they saw.
            total_log_norms = log_norms.sum(0) if seen is None else seen.T @ log_norms
            log_posterior = population.log_density(groups, self.nodes).sub_(total_log_norms)
            posterior = torch.addr(log_posterior, slopes @ ranks, self.nodes).softmax(1)

            means = posterior @ self.nodes
            at_nodes = posterior.sum(0, keepdim=True)
            by_item = at_nodes.expand(len(ranks), -1) if seen is None else seen @ posterior
            return _table(by_item, ranks @ means, groups @ means, at_nodes)

        # This is several times what a person needs: small chunks stay in the cache, and are faster.
        bytes_per_person = 160 * (len(self.ranks) + len(self.groups) + len(self.nodes))
        chunks = self.space.in_chunks(self.ranks.shape[1], bytes_per_person, sums)
        return sum(chunks, start=self.nodes.new_zeros(1))


class _Lists(NamedTuple):
    """Some persons' responses, sorted in two ways. Each is a list, and where its runs start."""

    codes_by_person: tuple[Tensor, Tensor]
    persons_by_code: tuple[Tensor, Tensor]


class _FromLists:
    """By adding up rows for the responses that were given, which suits a large item bank.

    A response's *code* is its row in a table [I K, N]. `embedding_bag` sums runs of such rows.
    """

    def __init__(
        self, space: Workspace, ranks: np.ndarray, groups: np.ndarray, nodes: Tensor
    ) -> None:
        self.space = space
        self.nodes = nodes
        self.ranks = ranks
        self.groups = space.upload(groups)
        self.n_categories = int(ranks.max()) + 1
        # The chunks are the same in every iteration, unless memory runs out.
        self.lists_by_chunk: dict[tuple[int, int], _Lists] = {}

    def __call__(self, log_odds: Tensor, slopes: Tensor, population: Population) -> Tensor:
        # These persons may be a pilot, in which nobody reached some item's highest category.
        log_chances = (log_odds - log_odds.logsumexp(1, keepdim=True))[:, : self.n_categories]
        by_code = log_chances.flatten(0, 1)
        ranks = torch.arange(self.n_categories, dtype=by_code.dtype, device=by_code.device)
        earlier_lists = self.lists_by_chunk
        self.lists_by_chunk = {}

        def sums(chunk: slice) -> Tensor:
            lists = earlier_lists.get((chunk.start, chunk.stop)) or self._lists_of(chunk)
            self.lists_by_chunk[chunk.start, chunk.stop] = lists
            groups = self.groups[:, chunk].double()
            codes, starts = lists.codes_by_person
            log_likelihood = embedding_bag(codes, by_code, starts, mode="sum")
            posterior = (log_likelihood + population.log_density(groups, self.nodes)).softmax(1)

            persons, starts = lists.persons_by_code
            counts = embedding_bag(persons, posterior, starts, mode="sum").view(log_chances.shape)
            group_sums = groups @ (posterior @ self.nodes)
            at_nodes = posterior.sum(0, keepdim=True)
            return _table(counts.sum(1), counts @ self.nodes @ ranks, group_sums, at_nodes)

        bytes_per_person = 8 * len(self.groups) + 40 * len(self.nodes)
        chunks = self.space.in_chunks(self.ranks.shape[1], bytes_per_person, sums)
        return sum(chunks, start=self.nodes.new_zeros(1))

    def _lists_of(self, chunk: slice) -> _Lists:
        ranks = self.ranks[:, chunk]
        n_items, n_persons = ranks.shape
        items, persons = np.divmod(np.flatnonzero(ranks >= 0), n_persons)
        codes = items * self.n_categories + ranks[items, persons]
        return _Lists(
            codes_by_person=_runs(self.space, codes, persons, n_persons),
            persons_by_code=_runs(self.space, persons, codes, n_items * self.n_categories),
        )


def _runs(
    space: Workspace, values: np.ndarray, keys: np.ndarray, n_keys: int
) -> tuple[Tensor, Tensor]:
    """The values sorted by their keys, and where each key's run starts."""
    sizes = np.bincount(keys, minlength=n_keys)
    in_order = values[np.argsort(keys, kind="stable")]
    return space.upload(in_order, np.int64), space.upload(sizes.cumsum() - sizes, np.int64)


def _table(
    by_item: Tensor, ranks_by_ability: Tensor, group_sums: Tensor, at_nodes: Tensor
) -> Tensor:
    item_rows = torch.cat([by_item, ranks_by_ability.unsqueeze(1)], 1)
    group_rows = pad(group_sums.unsqueeze(1), (at_nodes.shape[1], 0))
    return torch.cat([item_rows, group_rows, pad(at_nodes, (0, 1))])
