"""Fitting, screening and scanning one sample."""

import inspect
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from ift_torch.data.design import Replicates
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample, code_sample, pair_inputs
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, unknown_name, warn
from ift_torch.options import SCREENING, Options
from ift_torch.progress import check_progress, progress_bar
from ift_torch.report.tables import scan_table
from ift_torch.result import Result
from ift_torch.trees.analysis import analyse, first_steps


def fit(
    responses: Any,
    covariates: Any,
    *,
    kind: str = "udif",
    alpha: float = 0.05,
    n_permutations: int | None = None,
    seed: int = 0,
    device: Any = "auto",
    max_splits: int | None = None,
    max_depth: int | None = None,
    min_leaf: int = 1,
    thresholds: str | int = "auto",
    matching: Any = None,
    missing: str = "skip",
    stopping: str = "global",
    purify: bool = False,
    min_effect: float = 0.0,
    clusters: Any = None,
    weights: Any = None,
    replicates: Replicates | None = None,
    scale: Any = "auto",
    steps: str = "common",
    early_stop: bool = False,
    p_adjust: str | None = None,
    progress: bool | str = "auto",
    memory_budget: int | None = None,
) -> Result:
    """Grow item-focussed trees: find the items with DIF, and the covariates and thresholds behind it.

    Args:
        responses: Persons x items: points or ratings, with NaN for gaps. A DataFrame, an array or a tensor.
        covariates: Persons x covariates. Text, boolean and unordered `category` columns are unordered.
        kind: "udif" splits intercepts, "dif" intercepts or slopes, and "nudif" tests slopes alone.
        alpha: The chance of flagging a given item that has no DIF.
        n_permutations: Draws per test: by default 1,000, or what `p_adjust` needs. With 0, the best `max_splits`
            splits are taken untested.
        seed: The same seed gives the same result, on any device.
        device: "auto" for CUDA if there is one and else the CPU, or anything `torch.device` takes.
        max_splits: The most splits, over all items.
        max_depth: The most splits above any leaf.
        min_leaf: The fewest persons on either side of a split.
        thresholds: "auto" for every value up to 64 of them and else 19 quantiles, "all", or a number of
            quantiles.
        matching: One score per person, to match on in place of the sum.
        missing: "skip" leaves a person out of the items they did not see, "wrong" scores gaps as 0, and
            "drop" leaves out persons with any gap.
        stopping: "global" ends at the first failed test. With "item" that only closes its covariate in its
            leaf.
        purify: Take items with DIF out of the matching score first.
        min_effect: The smallest effect to keep, on the ETS delta scale.
        clusters: One label per person, such as the school, or several columns, such as country and school.
        weights: One sampling weight per person. Estimates and effects use them, and the tests do not.
        replicates: Replicate weights for the standard errors, as an `ift.Replicates`.
        scale: The items' (lowest, highest) value, or a mapping from items to that. With "auto", whole numbers are
            points unless they look like codes.
        steps: "common" shifts all steps of an item alike. "free" gives each side of a `udif` split its own.
        early_stop: End a test once it cannot pass. That changes no verdict, but a failed test's p-value is rougher.
        p_adjust: "holm" or "bh" (Benjamini-Hochberg), for an error rate over all items.
        progress: "auto" shows a bar on long runs in a terminal or a notebook. Or True or False.
        memory_budget: Bytes for one chunk of work. It never changes the result.

    Raises:
        InputError: If the data or an option cannot be used.
    """
    options = Options(
        kind=kind,
        alpha=alpha,
        n_permutations=n_permutations,
        seed=seed,
        max_splits=max_splits,
        max_depth=max_depth,
        min_leaf=min_leaf,
        thresholds=thresholds,
        missing=missing,
        stopping=stopping,
        purify=purify,
        min_effect=min_effect,
        scale=scale,
        steps=steps,
        early_stop=early_stop,
        p_adjust=p_adjust,
    )
    check_purification(options, matching)
    check_progress(progress)
    space = Workspace(device, memory_budget)
    inputs = pair_inputs(
        responses, covariates, matching=matching, clusters=clusters, weights=weights, replicates=replicates
    )
    result = fit_sample(code_sample(inputs, options.scale), options, space, progress)
    warn(result.warnings)
    return result


def screen(responses: Any, covariates: Any, **options: Any) -> Result:
    """`fit` with settings for large assessments, each open to override.

    They are `stopping="item"`, `purify=True`, `min_effect=1.0`, `min_leaf=50`, `max_depth=3` and
    `early_stop=True`.
    """
    checked, rest = screening_options(options)
    space = Workspace(rest["device"], rest["memory_budget"])
    sample = code_sample(pair_inputs(responses, covariates, **per_person(rest)), checked.scale)
    result = fit_sample(sample, checked, space, rest["progress"], screening=True)
    warn(result.warnings)
    return result


def scan(
    responses: Any,
    covariates: Any,
    *,
    kind: str = "udif",
    device: Any = "auto",
    min_leaf: int = 1,
    thresholds: str | int = "auto",
    matching: Any = None,
    missing: str = "skip",
    clusters: Any = None,
    weights: Any = None,
    scale: Any = "auto",
    steps: str = "common",
    memory_budget: int | None = None,
) -> pd.DataFrame:
    """Every candidate for the first split, untested. The options are those of `fit`.

    The columns are `item`, `component`, `variable`, `threshold`, `left` and `statistic`. Statistics count
    persons, so `weights` only leave out those whose weight is 0.
    """
    options = Options(kind=kind, min_leaf=min_leaf, thresholds=thresholds, missing=missing, scale=scale, steps=steps)
    space = Workspace(device, memory_budget)
    sample = code_sample(
        pair_inputs(responses, covariates, matching=matching, clusters=clusters, weights=weights), options.scale
    )
    candidates, warnings = first_steps(settle_gaps(sample, missing), options, space)
    warn(warnings)
    return scan_table(sample.items, candidates)


def fit_sample(
    sample: Sample,
    options: Options,
    space: Workspace,
    progress: bool | str,
    *,
    screening: bool = False,
    all_effects: bool = True,
) -> Result:
    """Callers that need only the flags save a small fit a quarter of its time with `all_effects=False`."""
    sample = settle_gaps(sample, options.missing)
    if screening and sample.matching is not None:
        sample = replace(sample, notes=(*sample.notes, "Purification is left out: an outside score has no anchors."))
    with progress_bar(progress, "draws") as bar:
        return Result(analyse(sample, options, space, bar.update, screening=screening, all_effects=all_effects))


def split_options(given: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """The keywords of `fit`, checked: those that make up `Options`, and the others with their defaults."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(fit).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    for name in given.keys() - defaults.keys():
        raise unknown_name("option", name, defaults)
    rest = defaults | given
    options = Options(**{field.name: rest.pop(field.name) for field in fields(Options)})
    check_purification(options, rest["matching"])
    check_progress(rest["progress"])
    return options, rest


def per_person(options: dict[str, Any]) -> dict[str, Any]:
    """Those keywords of `fit` that hold a value for each person."""
    return {name: options[name] for name in ("matching", "clusters", "weights", "replicates")}


def screening_options(given: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    return split_options(SCREENING | {"purify": given.get("matching") is None} | given)


def check_purification(options: Options, matching: Any) -> None:
    if options.purify and matching is not None:
        raise InputError("An outside matching score cannot be purified. Set purify=False, or leave out matching.")
