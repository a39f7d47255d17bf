"""Fitting many samples together: groups, parts of a sample, or simulated data sets."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from ift_torch.analyses.fitting import fit_sample
from ift_torch.argument_types import Call, Needs
from ift_torch.data.sample import Sample
from ift_torch.engine.devices import CPU_BUDGET
from ift_torch.engine.lockstep import in_lockstep
from ift_torch.engine.workspace import WORTH_THREADS, Workspace, set_up_for
from ift_torch.options import Options
from ift_torch.result import Result

# A fit holds about this much from its start to its end: its sample, and the tables of its scans.
BYTES_PER_RESPONSE = 8
BYTES_PER_ITEM_AND_COVARIATE = 12_000


class Fit(NamedTuple):
    """One sample to be fitted, and where. `fit_sample` explains the fields."""

    sample: Sample
    options: Options
    call: Call
    needs: Needs
    device: Any
    memory_budget: int | None


def fit_together(fits: Sequence[Fit]) -> Iterator[tuple[int, Result | Exception]]:
    """Each fit's position with its result or its exception, as they finish.

    They must all ask for the same device and the same budget.
    """
    try:
        space = Workspace(fits[0].device, fits[0].memory_budget)
    except Exception as error:
        yield from enumerate([error] * len(fits))
        return
    outcomes = in_lockstep([partial(_fit, fit, space) for fit in fits])
    largest = max(fit.sample.responses.size for fit in fits)
    for _ in fits:
        # What the caller does between two results is not affected.
        with set_up_for(largest):
            finished = next(outcomes)
        yield finished


def load_of(fit: Fit) -> float:
    """The share of a batch that a fit takes up."""
    n_items, n_persons = fit.sample.responses.shape
    return load_by_size(n_persons, n_items, len(fit.sample.covariates), fit.memory_budget)


def load_by_size(n_persons: int, n_items: int, n_covariates: int, budget: int | None) -> float:
    """A batch's fits together hold about as much memory as one chunk of work may take."""
    if n_persons * n_items >= WORTH_THREADS:
        return 1.0  # Such a sample fills the engine's batches by itself.
    per_item = BYTES_PER_RESPONSE * n_persons + BYTES_PER_ITEM_AND_COVARIATE * n_covariates
    return n_items * per_item / (budget or CPU_BUDGET)


def _fit(fit: Fit, space: Workspace) -> Result:
    return fit_sample(
        fit.sample, fit.options, space, progress=False, call=fit.call, needs=fit.needs
    )
