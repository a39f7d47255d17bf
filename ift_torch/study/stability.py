"""How often the same splits come back, in samples drawn without replacement."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Literal, NamedTuple, Unpack

import numpy as np
import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.analyses.fitting import sample_of
from ift_torch.analyses.many_fits import Fit, fit_together, load_of
from ift_torch.argument_types import (
    Call,
    Executor,
    Table,
)
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample
from ift_torch.engine.devices import check_device
from ift_torch.errors import InputError, listing, warn
from ift_torch.model.record import Record
from ift_torch.options import (
    Options,
    OtherKeywords,
    check_choice,
    check_number,
    check_whole,
    read_keywords,
    seed_for,
)
from ift_torch.parallel.batches import Batching, run_in_batches
from ift_torch.parallel.tasks import check_executor
from ift_torch.progress import progress_bar
from ift_torch.study.keyword_types import FitKeywords

MIDDLE_90_PERCENT = (0.05, 0.95)
OWN_KEYWORDS = ("n_samples", "fraction", "screening", "executor", "jobs")

CALL_OF_SCREENING: dict[object, Call] = {False: "fit", True: "screen", "review": "review"}

Pair = tuple[int, str]  # an item's position, and a covariate's name


class PartFit(NamedTuple):
    """What was found in one part of the sample.

    Attributes:
        tested: The pairs in which the covariate offered the item a split.
        thresholds: For each pair that was split, the first threshold, or NaN if it has none.
    """

    tested: set[Pair]
    thresholds: dict[Pair, float]
    warnings: tuple[str, ...]


def stability(
    responses: Table,
    covariates: Table,
    *,
    n_samples: int = 100,
    fraction: float = 0.5,
    screening: bool | Literal["review"] = False,
    executor: Executor | None = None,
    jobs: int = 1,
    **options: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Refit the trees on parts of the sample, and count how often each split comes back.

    The parts are drawn without replacement, and by whole clusters if there are any. A bootstrap
    would repeat persons, which breaks the permutation test.

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates, as in `fit`.
        n_samples: The number of parts to draw.
        fraction: The share of the persons, or of the clusters, in each.
        screening: Whose defaults to refit with: False for those of `fit`, True for those of
            `screen`, or "review".
        executor: A `concurrent.futures.Executor` or a `distributed.Client`.
        jobs: The number of local processes to start, in place of an executor.
        **options: The keywords of `fit`. The table follows from `seed`, whatever the workers.

    Returns:
        One row per `item` and `variable`. `share` is the share of the samples in which the item
        was split by that covariate, among those in which that could be tested. It is missing if
        there are none. For a number, `threshold_low` and `threshold_high` hold the middle 90% of
        the thresholds at which it was first split.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", 1000, 10, 0.2, strength=2.0, discrimination=(1, 1))
        >>> table = ift.stability(data.responses, data.covariates, n_samples=5)
        >>> table["share"].head(2).tolist()
        [1.0, 1.0]
    """
    check_choice("screening", screening, tuple(CALL_OF_SCREENING))
    call = CALL_OF_SCREENING[screening]
    checked, others = read_keywords(options, call=call, skip=OWN_KEYWORDS)
    n_samples = check_whole("n_samples", n_samples, 1)
    _check_fraction(fraction)
    check_executor(executor, jobs)
    if executor is None:
        check_device(others.device, others.memory_budget)
    # Replicates only give standard errors, and no split depends on those.
    sample = replace(sample_of(responses, covariates, checked, others), replicates=None)
    of_whole_sample = settle_gaps(sample, checked.missing).warnings
    warn(of_whole_sample)

    tasks = _tasks(sample, checked, others, call, n_samples, fraction)
    outcomes = {}
    with progress_bar(others.progress, "samples", n_samples) as bar:
        uses_gpu = str(others.device) != "cpu"
        for number, outcome in run_in_batches(
            _refit, tasks, Batching(n_samples, load_of), executor, jobs, uses_gpu=uses_gpu
        ):
            if isinstance(outcome, BaseException) and not isinstance(outcome, InputError):
                raise outcome
            outcomes[number] = outcome
            bar.update()
    fits = _without_refusals([outcomes[number] for number in range(n_samples)])
    warn([*_untested_warnings(sample, fits), *_warnings_of_parts(fits, of_whole_sample)])
    return _table(sample, fits)


def _check_fraction(fraction: float) -> None:
    if not 0 < check_number("fraction", fraction) < 1:
        raise InputError(f"fraction={fraction} is no part of the sample. Give one such as 0.5.")


def _tasks(
    sample: Sample,
    options: Options,
    others: OtherKeywords,
    call: Call,
    n_samples: int,
    fraction: float,
) -> Iterator[tuple[int, Fit]]:
    """The fit of each sample, which is made only when it is asked for."""
    units = _ranks_by_data(sample) if sample.clusters is None else sample.clusters
    n_units = int(units.max()) + 1
    n_chosen = max(1, round(fraction * n_units))
    for number in range(n_samples):
        seed = seed_for(options.seed, number)
        is_chosen = np.random.default_rng(seed).permutation(n_units) < n_chosen
        part = sample.of(is_chosen[units])
        if part.weights is not None and part.weights.any():
            part = replace(part, weights=part.weights / part.weights.mean())
        seeded = replace(options, seed=seed)
        yield number, Fit(part, seeded, call, "flags", others.device, others.memory_budget)


def _ranks_by_data(sample: Sample) -> np.ndarray:
    """Each person's rank when all are sorted by their data, which the rows' order cannot change.

    Persons who tie are alike in everything, so it does not matter which of them is drawn.
    """
    keys = [*sample.responses, *(measured.values for measured in sample.covariates)]
    if sample.matching is not None:
        keys.extend(np.atleast_2d(sample.matching))
    if sample.weights is not None:
        keys.append(sample.weights)
    return np.argsort(np.lexsort(keys))


def _refit(fits: Sequence[Fit]) -> Iterator[tuple[int, PartFit | Exception]]:
    for position, outcome in fit_together(fits):
        yield position, outcome if isinstance(outcome, Exception) else _found_in(outcome._record)


def _found_in(record: Record) -> PartFit:
    tested = {
        (item, covariate.name)
        for item, fit in enumerate(record.items)
        for covariate in compress(record.covariates, fit.compared or ())
    }
    thresholds: dict[Pair, float] = {}
    for split in record.tried_splits:
        covariate = record.covariates[split.rule.covariate]
        threshold = split.rule.threshold if covariate.scale == "number" else None
        if split.accepted:
            thresholds.setdefault(
                (split.item, covariate.name), np.nan if threshold is None else threshold
            )
    return PartFit(tested, thresholds, record.warnings)


def _without_refusals(outcomes: list[PartFit | InputError]) -> list[PartFit]:
    """A part can lack what the whole sample has, such as the links between its booklets."""
    fits = [outcome for outcome in outcomes if not isinstance(outcome, InputError)]
    refusals = [outcome for outcome in outcomes if isinstance(outcome, InputError)]
    if not fits:
        raise refusals[0]
    if refusals:
        count = f"{len(refusals)} of the {len(outcomes)} samples could not be fitted"
        warn([Message(f"{count}, and are not counted. The first reason: ", refusals[0].message)])
    return fits


def _n_tested(fits: Sequence[PartFit], pair: Pair) -> int:
    return sum(pair in fit.tested for fit in fits)


def _untested_warnings(sample: Sample, fits: Sequence[PartFit]) -> list[Message]:
    """One for each covariate whose shares rest on fewer samples than were fitted."""
    warnings = []
    for measured in sample.covariates:
        name = measured.covariate.name
        counts = {
            sample.items[item]: _n_tested(fits, (item, name))
            for item in np.flatnonzero(sample.testable).tolist()
        }
        too_few = {item: count for item, count in counts.items() if count < len(fits)}
        if not too_few:
            continue
        if any(counts.values()):
            listed = listing(f"{item} ({count})" for item, count in too_few.items())
            finding = (
                f"could be tested in fewer than all {len(fits)} samples for: {listed}. Only those "
                "samples count for its share, which is missing if there are none."
            )
        else:
            finding = "could not be tested in any sample, so its shares are missing."
        warning = Message(
            f"Covariate {name!r} {finding} A larger ",
            Remedy("fraction"),
            " gives each sample more persons.",
            kind="untested_in_parts",
        )
        warnings.append(warning)
    return warnings


def _warnings_of_parts(fits: Sequence[PartFit], known: Sequence[str]) -> list[Message]:
    """Each warning once, in the words of the first part that gave it, unless it is `known`."""
    known_gists = set(map(_gist, known))
    by_gist: dict[str, list[str]] = {}
    for fit in fits:
        for gist, warning in {_gist(warning): warning for warning in fit.warnings}.items():
            if gist not in known_gists:
                by_gist.setdefault(gist, []).append(warning)
    return [
        Message(f"In {len(alike)} of the {len(fits)} samples, such as this one: ", alike[0])
        for alike in by_gist.values()
    ]


def _gist(warning: str) -> str:
    """What the parts' versions of a warning share: its opening, up to any count or list."""
    # A digit within a name, as in 'x2', is no count.
    return re.split(r"[:(]|(?<= )\d", warning)[0] or warning


def _table(sample: Sample, fits: Sequence[PartFit]) -> pd.DataFrame:
    rows = []
    for item, name in enumerate(sample.items):
        for measured in sample.covariates:
            pair = (item, measured.covariate.name)
            n_tested = _n_tested(fits, pair)
            thresholds = np.array([fit.thresholds[pair] for fit in fits if pair in fit.thresholds])
            known = thresholds[~np.isnan(thresholds)]
            low, high = np.quantile(known, MIDDLE_90_PERCENT) if len(known) else (np.nan, np.nan)
            row = {
                "item": name,
                "variable": measured.covariate.name,
                "share": len(thresholds) / n_tested if n_tested else np.nan,
                "threshold_low": low,
                "threshold_high": high,
            }
            rows.append(row)
    return pd.DataFrame(rows)
