"""The permutation test of one item and one covariate that the user has chosen."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from ift_torch.advice import Message, Remedy
from ift_torch.data.sample import Sample
from ift_torch.engine.cuts import FEWEST_CLUSTERS
from ift_torch.engine.permutation.any_reaching import count_any_reaching
from ift_torch.engine.permutation.distribution import null_distribution
from ift_torch.engine.permutation.question import Outcome
from ift_torch.engine.workspace import Workspace, threads_for
from ift_torch.errors import InputError
from ift_torch.options import Options
from ift_torch.trees.candidate import Candidate
from ift_torch.trees.grow import strongest_first
from ift_torch.trees.matching import match
from ift_torch.trees.prepared import PreparedSample
from ift_torch.trees.splitter import Splitter
from ift_torch.trees.summary import tree_notes


class ChosenTest(NamedTuple):
    """The best cut, the outcome of its test, and every draw's statistic if that was wanted."""

    candidate: Candidate
    outcome: Outcome
    statistics: np.ndarray | None
    warnings: list[str]


@torch.inference_mode()
def run_chosen_test(
    sample: Sample,
    options: Options,
    space: Workspace,
    on_draws: Callable[[int], object],
    *,
    item: int,
    covariate: int,
    keep_draws: bool,
) -> ChosenTest:
    """Test the item's first split on the covariate. Both are given by their positions."""
    with threads_for(sample.responses.size):
        # Only purification has a level to reach, and so a fewest number of draws.
        prepared = PreparedSample(sample, options, space, on_draws if options.purify else None)
        prepared.drawing = prepared.drawing._replace(on_draws=on_draws)
        _check_responses_differ(sample, item)
        matching = match(prepared)
        splitter = Splitter(prepared, matching.scores, np.array([item]))
        at_root = splitter.candidates(list(splitter.roots().values()))
        candidates = strongest_first([found for found in at_root if found.covariate == covariate])
        if not candidates:
            raise _no_cut(prepared, item, covariate)

        statistics = None
        if keep_draws:
            outcome, statistics = _over_all_draws(splitter, candidates)
        elif len(candidates) > 1:
            outcome = _either_reaching(splitter, candidates)
        else:
            (outcome,) = splitter.test(candidates, early_stop=False)

    warnings = [
        *sample.warnings,
        *(prepared.clustering.warnings if prepared.clustering else ()),
        *matching.warnings,
        *tree_notes.convergence_warnings(prepared),
    ]
    return ChosenTest(candidates[0], outcome, statistics if keep_draws else None, warnings)


def _over_all_draws(
    splitter: Splitter, candidates: Sequence[Candidate]
) -> tuple[Outcome, np.ndarray]:
    """The strongest candidate's outcome, and each draw's statistic.

    Under "dif" and "both" there are two candidates, one for each component. They shuffle the same
    persons, and so have the same draws. Each draw takes the larger statistic, as the data did.
    """
    prepared = splitter.prepared
    tests = [splitter.test_of(candidate) for candidate in candidates]
    statistics = np.max([null_distribution(prepared.drawing, test) for test in tests], axis=0)
    has_failed = np.isnan(statistics)
    if has_failed.any():
        prepared.unconverged.add(candidates[0].item)
    # A failed fit counts as reaching the statistic, so it can never lower the p-value.
    n_reaching = np.count_nonzero(has_failed | (statistics >= tests[0].cutoff))
    return Outcome(int(n_reaching), len(statistics)), statistics


def _either_reaching(splitter: Splitter, candidates: Sequence[Candidate]) -> Outcome:
    """The same outcome as from `_over_all_draws`, without any draw's statistic."""
    tests = [splitter.test_of(candidate) for candidate in candidates]
    outcome = count_any_reaching(splitter.prepared.drawing, tests, tests[0].cutoff)
    if not outcome.converged:
        splitter.prepared.unconverged.add(candidates[0].item)
    return outcome


def _check_responses_differ(sample: Sample, item: int) -> None:
    if not sample.testable[item]:
        raise InputError(
            f"Item {sample.items[item]!r} cannot be tested: no two persons answer it differently. "
            "Choose another item."
        )


def _no_cut(prepared: PreparedSample, item: int, covariate: int) -> InputError:
    name = prepared.covariates[covariate].covariate.name
    start = f"Covariate {name!r} cannot split item {prepared.sample.items[item]!r}: "
    if item in prepared.unconverged:
        return InputError(f"{start}the item's model did not converge. Check the matching score.")
    needs = "two different values among those who saw the item"
    if covariate in prepared.cluster_level:
        needs += f", and {FEWEST_CLUSTERS} clusters on each side"
    min_leaf = prepared.options.min_leaf
    if min_leaf == 1:
        return InputError(f"{start}a cut needs {needs}. Choose another covariate.")
    cause = f"{start}a cut needs {needs}, and {min_leaf} persons on each side. "
    return InputError(
        Message(cause, "Choose another covariate, or lower ", Remedy("min_leaf"), ".")
    )
