"""Whole fits, with every feature that reaches the device, to compare between a device and the CPU."""

import numpy as np
import pandas as pd

import ift_torch as ift
from tests.helpers import KINDS, assert_same_result, mixed_sample


def cases():
    plain, (responses, covariates) = mixed_sample(300, 5, seed=8), mixed_sample(400, 6, seed=9, gaps=True)
    school = np.arange(400) % 20
    covariates = covariates.assign(private=school % 2, land=np.random.default_rng(0).choice(list("abcdefghij"), 400))
    screening = {
        "clusters": school,
        "stopping": "item",
        "purify": True,
        "min_effect": 2.5,
        "min_leaf": 20,
        "max_depth": 2,
    }
    for kind in KINDS:
        yield plain, {"kind": kind, "max_splits": 3}
        yield mixed_sample(40, 5, seed=3), {"kind": kind, "max_splits": 4}
        yield (responses, covariates), {"kind": kind, "max_splits": 3, **screening}
    yield mixed_sample(5000, 5, seed=8), {"max_splits": 3, "memory_budget": 2**22}
    yield plain, {"matching": plain[0].sum(axis=1) + np.linspace(0, 1, 300), "max_splits": 2}


def check_statistics(device):
    for data, options in cases():
        untested = options | {"n_permutations": 0, "purify": False}
        assert_same_result(ift.fit(*data, **untested, device=device), ift.fit(*data, **untested, device="cpu"), 1e-5)
    for kind in KINDS:
        for function in (ift.scan, ift.logistic_dif):
            data = mixed_sample(300, 5, seed=9, gaps=True)
            tables = (function(*data, kind=kind, device=where) for where in (device, "cpu"))
            pd.testing.assert_frame_equal(*tables, atol=1e-7)


def check_tests(device):
    """The draws differ between devices, so the p-values agree within Monte Carlo error until the paths part."""
    compared = 0
    for data, options in cases():
        ours, theirs = (ift.fit(*data, **options, n_permutations=200, device=where) for where in (device, "cpu"))
        pairs = zip(ours.tests.itertuples(), theirs.tests.itertuples(), strict=False)
        for one, other in pairs if ours.anchors == theirs.anchors else ():
            assert (one.item, one.left, round(one.statistic - other.statistic, 6)) == (other.item, other.left, 0)
            p = (one.p_value + other.p_value) / 2
            assert abs(one.p_value - other.p_value) <= 4.5 * np.sqrt(2 * p * (1 - p) / 200)
            compared += 1
            if one.status != other.status:
                break
    assert compared > 20
