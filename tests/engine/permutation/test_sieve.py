"""The sieve's bounds and its margin, against exact counts and full fits of the very same draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import ift_torch as ift
from ift_torch.engine import cuts
from ift_torch.engine.permutation import clipped_bound, crossed
from ift_torch.engine.permutation.batch import Batch
from ift_torch.engine.splits import refits
from ift_torch.engine.splits.leaves import LeafStack
from ift_torch.engine.workspace import select_rows
from tests.engine.permutation.plain_draws import plain_shuffles, table_at
from tests.engine.searches import grown
from tests.helpers import DECLARED, MODELS, assert_same_result, mixed_sample


def covariate(scale, n_persons):
    generator = np.random.default_rng(1)
    values = {
        "number": generator.normal(size=n_persons),
        "binary": generator.random(n_persons) < 0.3,
        "few levels": generator.choice(list("abcd"), n_persons, p=[0.1, 0.6, 0.29, 0.01]),
        "many levels": generator.choice(list("abcdefghijk"), n_persons),
        "of the school": np.arange(n_persons) // 20 % 3,
    }[scale]
    return pd.DataFrame({"x": values}).mask(generator.random((n_persons, 1)) < 0.03)


def first_test(scale, n_persons, n_categories=None, n_splits=0, **options):
    """A batch of one test, that test, and how it is drawn."""
    responses, covariates = mixed_sample(n_persons, 6, seed=3, n_categories=n_categories)
    covariates = covariates[["gender"]].join(covariate(scale, n_persons))
    splitter, model = grown(
        responses, covariates, n_splits=n_splits, thresholds=6, **options, **DECLARED
    )
    candidate = [found for found in splitter.candidates([model]) if found.covariate == 1][-1]
    test = splitter.test_of(candidate)
    drawing = splitter.prepared.drawing
    return Batch(drawing, [test]), test, drawing


def exact_statistics(batch, block):
    """[T, D]: every cut of every draw fitted in full, and -inf for those not admissible."""
    draws = np.arange(block.sums.shape[3])
    tests = np.zeros_like(draws)
    tables = block.tables(tests, draws)
    left, admissible = batch.sieve.rules.exact_sides(tables, batch.bracket, torch.tensor(tests))
    statistics = np.full(admissible.shape, -np.inf)
    rows = np.zeros(int(admissible.sum()), dtype=int)
    statistics[admissible] = batch.refitter.fit(rows, left[admissible])[:, 0]
    return statistics.T


def assert_holds(bounds, statistics):
    slack = 1e-5 * (1 + np.abs(np.nan_to_num(statistics, neginf=0)))
    assert (bounds.lower[0].numpy() <= statistics + slack).all()
    assert (bounds.upper[0].numpy() >= statistics - slack).all()


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize(
    ("scale", "n_persons", "design"),
    [
        ("number", 60, {}),
        ("number", 2000, {"n_splits": 2, "n_categories": (4,)}),
        ("few levels", 2000, {"n_splits": 1}),
        ("many levels", 2000, {"min_leaf": 200, "n_categories": (3,)}),
        ("of the school", 2000, {"clusters": np.arange(2000) // 20, "min_leaf": 640}),
    ],
)
def test_the_bounds_hold_every_cut_of_every_draw(scale, n_persons, design, options):
    batch, _, _ = first_test(scale, n_persons, **design, **options)
    block = batch.draws.block(np.array([0]), range(64, 128))
    statistics = exact_statistics(batch, block)
    bounds = batch.sieve(block.sums, batch.draws.rounding)
    assert_holds(bounds, statistics)
    if n_persons > 100:
        widths = (bounds.upper - bounds.lower)[0].numpy()[np.isfinite(statistics)]
        assert np.median(widths) < 4


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("scale", ["number", "many levels"])
@pytest.mark.parametrize("contribution", range(3))
def test_the_bounds_hold_when_the_sums_are_off_by_all_that_is_allowed(contribution, scale, options):
    """Real rounding errors are far under their bound, so here a sum is spoiled on purpose."""
    batch, _, _ = first_test(scale, 20_000, (3,), clusters=np.arange(20_000) % 2, **options)
    block = batch.draws.block(np.array([0]), range(32))
    statistics = exact_statistics(batch, block)
    rounding = batch.draws.rounding
    # The contributions are the gradient, the share, and the last overlap or share.
    spoiled = [0, batch.stack.new_layout.shape[2], batch.sieve.ends[0] - 1][contribution]
    by_bin = torch.zeros_like(rounding.by_bin)
    by_bin[:, spoiled] = [0.02, 0.005, 0.01][contribution]
    allowed = replace(
        rounding, by_bin=by_bin, most=rounding.most + 1, further=rounding.further + 1e-4
    )
    generator = np.random.default_rng(0)
    for signs in (1, -1, generator.choice([-1, 1], block.sums.shape)):
        sums = block.sums + by_bin * torch.tensor(signs)
        assert_holds(batch.sieve(sums.to(block.sums.dtype), allowed), statistics)


def clipped_and_exact(batch, block, sums=None, rounding=None):
    """[T, D]: the clipped bound alone, and the drop in deviance that it bounds."""
    sieve = batch.sieve
    left, errors = sieve._left_sums(
        block.sums if sums is None else sums, rounding or batch.draws.rounding, sieve.rules.order
    )
    standard, clipped, *_ = zip(
        left.tensor_split(sieve.ends, 1), errors.tensor_split(sieve.ends, 1), strict=True
    )
    bound = sieve.clipped(*clipped, sieve.form, standard)[0].numpy()
    # The statistic is what the slope adds, so the intercept's drop is added again.
    (leaf,) = batch.stack.leaves
    of_slope = exact_statistics(batch, block)
    batch.refitter = refits.Refitter(LeafStack(batch.space, [replace(leaf, frees="intercept")]))
    return bound, of_slope + exact_statistics(batch, block)


@pytest.mark.parametrize("n_categories", [None, (3,), (5,)])
@pytest.mark.parametrize(("n_persons", "n_splits"), [(40, 0), (400, 0), (1200, 2)])
def test_the_clipped_bound_holds_and_is_near(n_persons, n_splits, n_categories):
    batch, _, _ = first_test("number", n_persons, n_categories, n_splits, kind="nudif")
    bound, drop = clipped_and_exact(batch, batch.draws.block(np.array([0]), range(256)))
    assert (bound >= drop - 1e-5).all()
    if n_persons > 100:
        is_sizeable = drop > 2
        assert np.median(bound[is_sizeable] / drop[is_sizeable]) < 2


@pytest.mark.parametrize("contribution", [0, 1, 5, 7, 8, 9, 10, 12, 13, 14])
def test_the_clipped_bound_holds_when_a_sum_is_off_by_all_that_is_allowed(
    contribution, monkeypatch
):
    # Without clipping, a large leaf's bound is so tight that no slack can hide an error.
    monkeypatch.setattr(clipped_bound, "LONGEST_GRADIENT", 100)
    design = {"kind": "nudif", "clusters": np.arange(20_000) % 2}
    batch, _, _ = first_test("binary", 20_000, (3,), **design)
    block = batch.draws.block(np.array([0]), range(64))
    by_bin = torch.zeros_like(batch.draws.rounding.by_bin)
    by_bin[:, contribution] = 0.02
    allowed = replace(batch.draws.rounding, by_bin=by_bin, most=batch.draws.rounding.most + 1)
    signs = torch.tensor(np.random.default_rng(0).choice([-1, 1], block.sums.shape))
    bound, drop = clipped_and_exact(batch, block, (block.sums + by_bin * signs).float(), allowed)
    assert np.isfinite(bound).mean() > 0.5
    assert (bound >= drop - 1e-5).all()


def test_few_cuts_of_a_rating_need_a_fit_under_nudif():
    options = {"kind": "nudif", "score_model": "irt", "min_leaf": 50}
    batch, _, _ = first_test("number", 600, (5,), **options)
    bounds = batch.sieve(batch.draws.block(np.array([0]), range(256)).sums, batch.draws.rounding)
    assert (bounds.upper > 13).double().mean() < 0.05


@pytest.mark.parametrize("longest_bag", [1, 7, 256])
@pytest.mark.parametrize("scale", ["binary", "number", "few levels"])
def test_the_sums_and_tables_of_a_block_are_those_of_plain_draws(scale, longest_bag, monkeypatch):
    monkeypatch.setattr(crossed, "LONGEST_BAG", longest_bag)
    monkeypatch.setattr(crossed, "CACHE_BYTES", 0)
    monkeypatch.setattr(crossed, "FEWEST_COLUMNS", 4)  # so that the rows take even digits too
    batch, test, drawing = first_test(scale, 3000)
    block = batch.draws.block(np.array([0]), range(256, 384))
    units = test.units()
    shuffles = plain_shuffles(units, test.seed, drawing.n_draws)
    draw_numbers = block.draw_numbers[0].tolist()
    assert sorted(draw_numbers) == list(range(256, 384))
    tables = torch.tensor(
        np.array([table_at(units, shuffles, batch.n_bins, at) for at in draw_numbers])
    )
    assert torch.equal(block.tables(np.zeros(128, dtype=int), np.arange(128)), tables)
    of_cuts = np.array([0, 0, 1, 2, 2, 2])
    left_bins = np.random.default_rng(0).random((6, batch.n_bins)) < 0.5
    left = block.left_counts(np.zeros(3, dtype=int), np.array([5, 0, 127]), of_cuts, left_bins)
    is_left = torch.tensor(left_bins[:, :, None])
    assert torch.equal(left, (tables[[5, 5, 0, 127, 127, 127]] * is_left).sum(1))

    rules = batch.sieve.rules
    order = None if rules.order is None else rules.order.unsqueeze(1)
    exact = (tables @ batch.sieve.contributions[0].T).permute(2, 1, 0)[None]
    errors = (rules.cuts.left_of(block.sums, order) - rules.cuts.left_of(exact, order)).abs()
    rounding = batch.draws.rounding
    allowed = rounding.of_sets(rules.cuts.left_of(rounding.by_bin, order))
    assert (errors <= allowed).all()
    assert errors.max() > 0
    assert allowed[:, :2].max() < 2e-3


def test_a_rare_level_of_a_large_sample_is_still_decided():
    """The errors of a small side must follow its own size, and not that of the leaf."""
    responses, _ = mixed_sample(100_000, 6, seed=3)
    rare = {"x": np.arange(100_000) >= 60}
    splitter, model = grown(responses, rare, item=3, clusters=np.arange(100_000) % 3)
    batch = Batch(splitter.prepared.drawing, [splitter.test_of(splitter.candidates([model])[0])])
    bounds = batch.sieve(batch.draws.block(np.array([0]), range(64)).sums, batch.draws.rounding)
    assert (bounds.upper - bounds.lower).median() < 0.2


def test_a_leaf_too_large_to_count_in_float32_is_summed_in_float64(monkeypatch):
    responses, _ = mixed_sample(600, 5, seed=3)
    school = np.sqrt(np.arange(600)).astype(int)
    options = {"clusters": school, "min_leaf": 180, "stopping": "item", "n_permutations": 100}
    usual = ift.fit(responses, {"type": school % 3}, **options)
    monkeypatch.setattr(crossed, "LARGEST_EXACT_COUNT", 0)
    assert usual.tests["p_value"].nunique() > 2
    assert_same_result(usual, ift.fit(responses, {"type": school % 3}, **options))


def test_selecting_tests_keeps_each_with_its_own_rows():
    batch, _, _ = first_test("many levels", 300)
    twice = select_rows(batch.sieve, torch.tensor([0, 0]))
    assert twice.rules.cuts is batch.sieve.rules.cuts
    assert len(twice.form.largest_moves) == len(twice.rules.sizes) == len(twice.to_effects) == 2


@pytest.mark.parametrize("n_rows", [*range(1, 20), 63, 64, 65, 150])
def test_running_sums_by_whole_rows_are_cumulative_sums(n_rows):
    values = torch.tensor(np.random.default_rng(0).integers(-9, 9, (2, n_rows, 3)))
    assert torch.equal(cuts.running(values, torch.Tensor.add_), values.cumsum(1))


@pytest.mark.parametrize("rows", [[0], [2, 2, 2], [3, 0, 3, 3, 3, 3, 3, 1], [1, 0] * 9])
def test_blocks_hold_each_split_once_under_its_own_leaf(rows):
    rows = np.array(rows)
    leaves, splits, slots = refits._blocks(rows)
    assert splits[slots].tolist() == list(range(len(rows)))
    assert leaves[slots // (len(splits) // len(leaves))].tolist() == rows.tolist()


def test_coarse_products_of_float32_change_nothing(sample, result):
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", dtype=torch.bfloat16):
            coarse = ift.fit(*sample, n_permutations=300)
    finally:
        torch.set_float32_matmul_precision(before)
    assert_same_result(result, coarse, tolerance=0)


def test_trying_the_leading_cuts_first_changes_no_anchor(monkeypatch):
    responses, _ = mixed_sample(300, 12, seed=1)
    town = np.random.default_rng(0).integers(0, 20, 300)
    responses["q3"] = np.where(town % 2 & (np.arange(300) % 3 > 0), 0, responses["q3"])
    options = {"n_permutations": 100, "alpha": 0.2, "max_depth": 1}
    quick = ift.screen(responses, {"town": town.astype(str)}, **options)
    monkeypatch.setattr("ift_torch.engine.permutation.p_values.SMALL_LEVEL", 0)
    assert 3 < len(quick.anchors) < 12
    assert_same_result(quick, ift.screen(responses, {"town": town.astype(str)}, **options))
