"""Advice stays data on its way from a group, through a worker, to the caller."""

from dataclasses import replace

import numpy as np
import pytest
from distributed import Client, LocalCluster

import ift_torch as ift
from ift_torch.advice import Message, Remedy
from ift_torch.analyses.many_fits import fit_together
from ift_torch.groups import screen
from ift_torch.options import seed_for
from tests.helpers import mixed_sample
from tests.parallel.test_workers import LOOPBACK

REFUSAL = Message("It cannot be done. Use ", Remedy("missing_codes", [9]), ".", kind="refusal")
DOUBT = Message("It is doubtful. Use ", Remedy("min_leaf", 5), ".", kind="doubt")


def refuse_or_doubt(fits):
    """The group "bad" is refused on the worker, and any other gets a warning there."""
    for position, result in fit_together(fits):
        if result.options["seed"] == seed_for(0, "bad"):
            yield position, ift.InputError(REFUSAL)
        else:
            yield position, ift.Result(replace(result._record, warnings=(DOUBT,)))


@pytest.fixture(params=["here", "processes", "dask"])
def workers(request):
    if request.param == "here":
        yield {}
    elif request.param == "processes":
        yield {"jobs": 2}
    else:
        with LocalCluster(n_workers=1, **LOOPBACK) as cluster, Client(cluster) as client:
            yield {"executor": client}


def test_failures_and_warnings_keep_their_remedies(workers, monkeypatch):
    monkeypatch.setattr(screen, "fit_together", refuse_or_doubt)
    responses, covariates = mixed_sample(400, 6, seed=0)
    by = np.repeat(["bad", "good"], 200)
    with pytest.warns(ift.IftWarning, match="'bad' failed") as caught:
        groups = ift.screen_groups(responses, covariates[["gender"]], by, max_splits=0, **workers)

    assert groups.failures["bad"].remedies == REFUSAL.remedies
    assert groups.failures["bad"].kind == "refusal"
    issued = [entry.message for entry in caught if entry.category is ift.IftWarning]
    assert [warning.remedies for warning in issued] == [REFUSAL.remedies]
    assert [warning.remedies for warning in groups.results["good"].warnings] == [DOUBT.remedies]
