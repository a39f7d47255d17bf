"""Fitting, screening and scanning one sample."""

from dataclasses import fields, replace
from typing import Any

import pandas as pd

from ift_torch.data.design import Replicates
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample, code_sample, pair_inputs
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import known_keywords, warn
from ift_torch.options import Options, Screening
from ift_torch.progress import check_progress, progress_bar
from ift_torch.report.tables import scan_table
from ift_torch.result import Result
from ift_torch.trees.analysis import analyse, first_steps


def fit(
    responses: Any,
    covariates: Any,
    *,
    kind: str = Options.kind,
    alpha: float = Options.alpha,
    n_permutations: int | None = Options.n_permutations,
    seed: int = Options.seed,
    device: Any = "auto",
    max_splits: int | None = Options.max_splits,
    max_depth: int | None = Options.max_depth,
    min_leaf: int = Options.min_leaf,
    thresholds: str | int = Options.thresholds,
    matching: Any = None,
    missing: str = Options.missing,
    stopping: str = Options.stopping,
    purify: bool = Options.purify,
    min_effect: float = Options.min_effect,
    clusters: Any = None,
    weights: Any = None,
    replicates: Replicates | None = None,
    scale: Any = Options.scale,
    steps: str = Options.steps,
    early_stop: bool = Options.early_stop,
    p_adjust: str | None = Options.p_adjust,
    score_model: str = Options.score_model,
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
        score_model: "sum" matches on the sum score. "irt" matches on abilities, for groups that differ in them.
        progress: "auto" shows a bar on long runs in a terminal or a notebook. Or True or False.
        memory_budget: Bytes for one chunk of work. It never changes the result.

    Raises:
        InputError: If the data or an option cannot be used.
    """
    return _fit_or_screen(locals(), screening=False)


@known_keywords
def screen(
    responses: Any,
    covariates: Any,
    *,
    kind: str = Options.kind,
    alpha: float = Options.alpha,
    n_permutations: int | None = Options.n_permutations,
    seed: int = Options.seed,
    device: Any = "auto",
    max_splits: int | None = Options.max_splits,
    max_depth: int | None = Screening.max_depth,
    min_leaf: int = Screening.min_leaf,
    thresholds: str | int = Options.thresholds,
    matching: Any = None,
    missing: str = Options.missing,
    stopping: str = Screening.stopping,
    purify: bool | None = None,
    min_effect: float = Screening.min_effect,
    clusters: Any = None,
    weights: Any = None,
    replicates: Replicates | None = None,
    scale: Any = Options.scale,
    steps: str = Options.steps,
    early_stop: bool = Screening.early_stop,
    p_adjust: str | None = Options.p_adjust,
    score_model: str = Options.score_model,
    progress: bool | str = "auto",
    memory_budget: int | None = None,
) -> Result:
    """`fit` with defaults for large assessments, which give flags that a panel can act on.

    `help(ift.fit)` explains the options. `purify=None` purifies unless there is an outside score.
    """
    return _fit_or_screen(locals(), screening=True)


def _fit_or_screen(arguments: dict[str, Any], *, screening: bool) -> Result:
    options, rest = checked_arguments(arguments, screening=screening)
    space = Workspace(rest["device"], rest["memory_budget"])
    sample = code_sample(
        pair_inputs(rest["responses"], rest["covariates"], **per_person(rest)), options.scale
    )
    result = fit_sample(sample, options, space, rest["progress"], screening=screening)
    warn(result.warnings)
    return result


def scan(
    responses: Any,
    covariates: Any,
    *,
    kind: str = Options.kind,
    device: Any = "auto",
    min_leaf: int = Options.min_leaf,
    thresholds: str | int = Options.thresholds,
    matching: Any = None,
    missing: str = Options.missing,
    clusters: Any = None,
    weights: Any = None,
    scale: Any = Options.scale,
    steps: str = Options.steps,
    score_model: str = Options.score_model,
    memory_budget: int | None = None,
) -> pd.DataFrame:
    """Every candidate for the first split, untested. The options are those of `fit`.

    The columns are `item`, `component`, `variable`, `threshold`, `left` and `statistic`. Statistics count
    persons, so `weights` only leave out those whose weight is 0.
    """
    options = Options(
        kind=kind,
        min_leaf=min_leaf,
        thresholds=thresholds,
        missing=missing,
        scale=scale,
        steps=steps,
        score_model=score_model,
    )
    options.check_matching(matching)
    space = Workspace(device, memory_budget)
    sample = code_sample(
        pair_inputs(responses, covariates, matching=matching, clusters=clusters, weights=weights),
        options.scale,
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
        sample = replace(
            sample,
            notes=(*sample.notes, "Purification is left out: an outside score has no anchors."),
        )
    with progress_bar(progress, "draws") as bar:
        return Result(
            analyse(
                sample, options, space, bar.update, screening=screening, all_effects=all_effects
            )
        )


def checked_arguments(
    arguments: dict[str, Any], *, screening: bool = False
) -> tuple[Options, dict[str, Any]]:
    """A call's arguments by name, parted into its `Options` and the rest."""
    rest = dict(arguments)
    if screening and rest["purify"] is None:
        rest["purify"] = rest["matching"] is None
    options = Options(
        **{field.name: rest.pop(field.name) for field in fields(Options) if field.name in rest}
    )
    options.check_matching(rest["matching"])
    check_progress(rest["progress"])
    return options, rest


def per_person(options: dict[str, Any]) -> dict[str, Any]:
    """Those keywords of `fit` that hold a value for each person."""
    return {name: options[name] for name in ("matching", "clusters", "weights", "replicates")}
