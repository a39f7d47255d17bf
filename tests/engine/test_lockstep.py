"""Many fits in lanes, whose requests the engine serves together."""

import gc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

import ift_torch as ift
from ift_torch.analyses import many_fits
from ift_torch.analyses.fitting import fit_sample, sample_of
from ift_torch.engine.cuts import Binning, Cuts
from ift_torch.engine.lockstep import all_in_lockstep, in_lockstep, pooled
from ift_torch.engine.permutation import p_values
from ift_torch.engine.workspace import Workspace
from ift_torch.options import read_keywords
from ift_torch.parallel.batches import Batching, run_in_batches
from tests.helpers import DECLARED, FORMATS, mixed_sample


def halving(batches):
    """A task that halves a number until it is odd, with one request for each step."""

    def halve(jobs):
        batches.append(list(jobs))
        if 0 in jobs:
            raise ZeroDivisionError
        return [job // 2 for job in jobs]

    def task(number):
        while number % 2 == 0:
            (number,) = pooled("halve", halve, [number])
        return number

    return task


def test_requests_are_served_together_and_tasks_end_as_they_finish():
    batches = []
    tasks = [partial(halving(batches), number) for number in (24, 7, 10)]
    assert list(in_lockstep(tasks)) == [(1, 7), (2, 5), (0, 3)]
    assert batches == [[24, 10], [12], [6]]


def test_a_request_that_fails_costs_only_its_own_task():
    outcomes = dict(in_lockstep([partial(halving([]), number) for number in (6, 0, 10)]))
    assert (outcomes[0], outcomes[2]) == (3, 5)
    assert isinstance(outcomes[1], ZeroDivisionError)


def test_lanes_within_lanes_share_their_batches():
    batches = []
    task = halving(batches)
    inner = [[partial(task, number) for number in pair] for pair in ((2, 6), (10, 14))]
    assert all_in_lockstep([partial(all_in_lockstep, pair) for pair in inner]) == [[1, 3], [5, 7]]
    assert batches == [[2, 6, 10, 14]]


def fits_of(call, n_categories=None, clusters=False, **keywords):
    """Samples that differ in their persons, items, gaps, bins and scores."""
    fits = []
    for seed, (n_persons, n_items) in enumerate([(300, 6), (420, 6), (260, 7), (500, 7)]):
        data = mixed_sample(n_persons, n_items, seed, seed > 1, n_categories)
        school = np.arange(n_persons) % 14
        data[1]["age"] += (seed % 2) * (school > 10)
        design = {"clusters": school, "weights": 1 + school % 3} if clusters else {}
        covariates = data[1].assign(size=school % (5 + seed)) if clusters else data[1]
        options, others = read_keywords({"seed": seed, **keywords, **design, **DECLARED}, call=call)
        sample = sample_of(data[0], covariates, options, others)
        fits.append(many_fits.Fit(sample, options, call, "everything", "cpu", None))
    return fits


@pytest.mark.parametrize(
    ("call", "options"),
    [
        ("fit", {"kind": "dif", "n_permutations": 300, "min_leaf": 20}),
        ("screen", {"n_categories": FORMATS, "steps": "free", "n_permutations": 200}),
        ("screen", {"clusters": True, "n_permutations": 200, "min_leaf": 30}),
        ("screen", {"subscales": {"a": ["q1", "q3"], "b": ["q2", "q4", "q5"]}, "max_depth": 1}),
        ("review", {"n_permutations": 400, "max_depth": 2}),
    ],
    ids=["dif", "ratings", "schools", "subscales", "review"],
)
def test_each_sample_gets_the_very_result_that_it_gets_alone(call, options, monkeypatch):
    fits = fits_of(call, **options) if "subscales" not in options else subscale_fits(options)
    seeds_in_batches = []
    draw = p_values._draw

    def noting(drawing, tests, *rest, **more):
        seeds_in_batches.append({test.seed for test in tests})
        return draw(drawing, tests, *rest, **more)

    monkeypatch.setattr(p_values, "_draw", noting)
    together = dict(many_fits.fit_together(fits))
    assert max(map(len, seeds_in_batches)) > 1
    assert not torch.is_inference_mode_enabled()
    for position, fit in enumerate(fits):
        alone = fit_sample(fit.sample, fit.options, Workspace("cpu"), False, call=call)
        assert together[position] == alone


def test_fits_that_are_abandoned_leave_pytorch_as_it_was():
    outcomes = many_fits.fit_together(fits_of("fit", n_permutations=100))
    next(outcomes)
    del outcomes
    gc.collect()
    assert not torch.is_inference_mode_enabled()


def subscale_fits(options):
    fits = []
    for seed in range(3):
        checked, others = read_keywords({"seed": seed, **options}, call="screen")
        sample = sample_of(*mixed_sample(400, 5, seed), checked, others)
        fits.append(many_fits.Fit(sample, checked, "screen", "everything", "cpu", None))
    return fits


@pytest.mark.parametrize("n_levels", [1, 2, 3, 8, 9, 40])
@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_binning_knows_its_number_of_cuts(n_levels, has_missing, ordered):
    binning = Binning(n_levels, has_missing, ordered)
    assert binning.n_cuts == Cuts(Workspace("cpu"), binning).count


def test_the_batches_follow_the_budget_and_not_the_number_of_data_sets(monkeypatch):
    sizes = []
    fit_together = many_fits.fit_together

    def noting(fits):
        sizes.append(len(fits))
        return fit_together(fits)

    monkeypatch.setattr("ift_torch.study.methods.fit_together", noting)
    setting = {"scenario": "binary", "n_persons": 500, "n_items": 20, "max_splits": 0}
    ift.run_study(setting, replications=7, memory_budget=10**6)
    assert sizes == [3, 3, 1]


def fragile(tasks):
    """The task 3 takes its whole batch with it, and 6 has no memory beside others."""
    if 3 in tasks:
        raise RuntimeError("lost")
    for position, task in enumerate(tasks):
        yield position, MemoryError() if task == 6 and len(tasks) > 1 else (task, len(tasks))


def test_workers_take_batches_and_a_lost_one_is_tried_again_singly():
    tasks = ((number, number) for number in range(12))
    with ThreadPoolExecutor(2) as pool:
        outcomes = dict(run_in_batches(fragile, tasks, Batching(12, lambda _: 0.01), pool))
    assert isinstance(outcomes.pop(3), RuntimeError)
    assert outcomes == {task: (task, 1 if task in (4, 5, 6) else 3) for task in outcomes}
    assert len(outcomes) == 11


def test_a_task_without_memory_is_tried_again_here_too():
    outcomes = run_in_batches(fragile, [("a", 6), ("b", 7)], Batching(2, lambda _: 0.01))
    assert list(outcomes) == [("b", (7, 2)), ("a", (6, 1))]


@pytest.mark.parametrize(("budget", "is_small"), [(400_000, True), (2**22, False), (None, False)])
def test_a_tiny_budget_is_warned_of_but_leaves_no_trace(sample, budget, is_small, recwarn):
    result = ift.fit(*sample, max_splits=0, memory_budget=budget)
    assert any("ten times as slow" in str(caught.message) for caught in recwarn) == is_small
    assert not result.warnings
