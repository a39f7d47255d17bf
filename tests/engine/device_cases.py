"""Whole fits, with every feature that reaches the device, to compare a device with the CPU."""

import numpy as np
import pandas as pd

import ift_torch as ift
from ift_torch.study.assessment import simulate_assessment
from tests.helpers import DECLARED, FORMATS, KINDS, MODELS, assert_same_result, mixed_sample


def cases():
    plain, (responses, covariates) = (
        mixed_sample(300, 5, seed=8),
        mixed_sample(400, 5, seed=9, gaps=True),
    )
    school = np.arange(400) % 20
    covariates = covariates.assign(
        private=school % 2, land=np.random.default_rng(0).choice(list("abcdefghij"), 400)
    )
    screening = {
        "clusters": school,
        "stopping": "item",
        "purify": True,
        "min_effect": 2.5,
        "min_leaf": 20,
        "max_depth": 2,
    }
    for kind in KINDS:
        yield mixed_sample(40, 5, seed=3), {"kind": kind, "max_splits": 2}
    yield (responses, covariates), {"max_splits": 2, **screening}
    yield mixed_sample(20_000, 5, seed=8), {"max_splits": 3, "memory_budget": 2**25}
    yield (responses, covariates), {"max_splits": 2, "score_model": "irt", **screening}
    yield plain, {"matching": plain[0].sum(axis=1) + np.linspace(0, 1, 300), "max_splits": 2}

    rated, weights = (
        mixed_sample(400, 4, seed=9, gaps=True, n_categories=FORMATS),
        1 + school % 7 / 3,
    )
    covariates = rated[1].assign(girl=np.where(school < 12, school % 2, np.arange(400) // 20 % 2))
    for model in MODELS:
        yield (
            (rated[0], covariates),
            {
                "max_splits": 1 + ("steps" in model),
                "clusters": school,
                "weights": weights,
                **model,
                **DECLARED,
            },
        )
    booklets = simulate_assessment(900, 12, n_booklets=4)
    persons = booklets.persons
    replicates = ift.Replicates.from_zones(persons["zone"], persons["half"])
    design = {
        "weights": persons["weight"],
        "replicates": replicates,
        "early_stop": True,
        "stopping": "item",
    }
    yield (booklets.points, persons[["female", "books"]]), design | {"max_depth": 1}

    # Both kinds in one tree, each with a chance, and every test drawn until it is decided.
    responses, covariates = mixed_sample(700, 5, seed=8, gaps=True, n_categories=(2, 2, 3))
    school = np.arange(700) % 20
    both = {"kind": "both", "until_decided": True, "n_permutations": None, "missing_group": False}
    both |= {"clusters": school, "weights": 1 + school % 3, "alpha": 0.2, "min_leaf": 40}
    yield (responses, covariates), both | {"max_splits": 3, "consequences": True}

    # Whole schools are dealt, of sizes that let a draw's side fall under `min_leaf`.
    responses, covariates = mixed_sample(1500, 4, seed=5)
    school = np.sqrt(np.arange(1500)).astype(int)
    dealt = {"clusters": school, "stopping": "item", "max_depth": 1, "min_leaf": 450}
    yield (responses, {"type": school % 3}), dealt
    # Each bin has too many persons for one bag, and the smaller one has several bags too.
    yield (responses, covariates[["gender"]]), {"stopping": "item", "max_depth": 1}
    # In a bank of which each person saw few items, the calibration adds up bags of responses.
    bank, covariates = mixed_sample(600, 40, seed=6)
    is_unseen = np.random.default_rng(0).random(bank.shape).argsort(axis=1) >= 3
    yield (bank.mask(is_unseen), covariates[["gender"]]), {"score_model": "irt", "max_splits": 1}


def check_fits(device):
    """The draws are the same on every device, so the p-values are the very same too."""
    for data, options in cases():
        options = {"n_permutations": 200} | options
        ours, theirs = (ift.fit(*data, **options, device=where) for where in (device, "cpu"))
        assert_same_result(ours, theirs, 1e-6)
        assert ours.tests["p_value"].tolist() == theirs.tests["p_value"].tolist()
        if "consequences" in options:
            pd.testing.assert_frame_equal(ours.gaps, theirs.gaps, atol=2e-5)


def check_contrasts(device):
    responses, covariates = mixed_sample(400, 5, seed=9, gaps=True, n_categories=FORMATS)
    school = np.arange(400) % 20
    weights = 1 + school % 7 / 3
    replicates = ift.Replicates.from_zones(school // 2, school % 2)
    for options in (
        {"purify": True},
        {"weights": weights, "reference": {"region": covariates["region"].dropna().iloc[0]}},
        {"weights": weights, "clusters": school},
        {"weights": weights, "replicates": replicates},
        {"score_model": "irt", "clusters": school, "equal_levels": True},
        {"correct": True, "p_adjust": "bh", "matching": np.arange(400) % 31},
    ):
        groups = covariates[["gender", "region"]]
        ours, theirs = (
            ift.contrasts(responses, groups, min_group=10, device=where, **options, **DECLARED)
            for where in (device, "cpu")
        )
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-6)


def check_null_distributions(device):
    data = mixed_sample(300, 5, seed=9, gaps=True, n_categories=FORMATS)
    for model in MODELS:
        options = {"n_permutations": 100, **model, **DECLARED}
        ours, theirs = (
            ift.split_test(*data, "q4", "age", device=where, **options) for where in (device, "cpu")
        )
        assert ours.p_value == theirs.p_value
        np.testing.assert_allclose(ours.null_distribution, theirs.null_distribution, atol=1e-6)
    options = {"n_permutations": 100, "kind": "dif", "keep_draws": False, **DECLARED}
    ours, theirs = (
        ift.split_test(*data, "q4", "age", device=where, **options) for where in (device, "cpu")
    )
    assert ours.p_value == theirs.p_value


def check_groups(device):
    """Groups of several sizes share their batches."""
    data = mixed_sample(900, 5, seed=4, gaps=True)
    by = np.repeat([0, 1, 2], [200, 300, 400])
    options = {"n_permutations": 200, "min_leaf": 30, "max_depth": 2}
    ours, theirs = (
        ift.screen_groups(*data, by, device=each, **options) for each in (device, "cpu")
    )
    for group, result in theirs.results.items():
        assert_same_result(ours.results[group], result, 1e-6)


def check_tables(device):
    check_groups(device)
    check_null_distributions(device)
    check_contrasts(device)
    data = mixed_sample(300, 5, seed=9, gaps=True, n_categories=FORMATS)
    for kind in KINDS:
        for function in (ift.scan, ift.logistic_dif):
            tables = (
                function(*data, kind=kind, device=where, **DECLARED) for where in (device, "cpu")
            )
            pd.testing.assert_frame_equal(*tables, atol=1e-7)
