"""Fitting, screening and scanning one sample."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ift_torch.argument_types import (
    Adjustment,
    AdjustmentAlias,
    Call,
    Items,
    ItemScale,
    Kind,
    Missing,
    Needs,
    Progress,
    ScoreModel,
    Steps,
    Stopping,
    Table,
    Thresholds,
)
from ift_torch.consequences.reference import reference_warnings
from ift_torch.data.design import Replicates
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample, code_sample, pair_inputs
from ift_torch.engine.devices import Device, budget_warnings
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import warn
from ift_torch.model.provenance import provenance_of
from ift_torch.options import (
    Options,
    OtherKeywords,
    checks_keywords,
    read_keywords,
)
from ift_torch.preparation.scorer import with_a_possible_score
from ift_torch.progress import progress_bar
from ift_torch.report.tables.result_tables import scan_table
from ift_torch.result import Result
from ift_torch.trees.analysis import analyse, root_cuts

# Each public call begins by handing `locals()`, which then holds just its arguments, to
# `read_keywords`. These two arguments are the data, which that function passes over.
TABLES = ("responses", "covariates")


@checks_keywords
def fit(
    responses: Table,
    covariates: Table,
    *,
    kind: Kind = "udif",
    alpha: float = 0.05,
    n_permutations: int | None = None,
    seed: int = 0,
    device: Device = "auto",
    max_splits: int | None = None,
    max_depth: int | None = None,
    min_leaf: int = 1,
    thresholds: Thresholds = "auto",
    matching: Table | None = None,
    missing: Missing = "skip",
    missing_group: bool = True,
    stopping: Stopping = "global",
    purify: bool = False,
    min_effect: float = 0.0,
    clusters: Table | None = None,
    weights: Table | None = None,
    replicates: Replicates | None = None,
    scale: ItemScale = "auto",
    steps: Steps = "common",
    early_stop: bool = False,
    p_adjust: Adjustment | AdjustmentAlias | None = None,
    sequential: bool | None = None,
    until_decided: bool = False,
    score_model: ScoreModel = "sum",
    subscales: Mapping[Any, Items] | None = None,
    anchors: Items | None = None,
    consequences: bool = False,
    reference: Mapping[Any, Any] | None = None,
    progress: Progress = "auto",
    memory_budget: int | None = None,
) -> Result:
    """Grow item-focussed trees: find the items with DIF, and the covariates and cuts behind it.

    Args:
        responses: Persons x items: points or ratings, with NaN for gaps. A DataFrame, an array or
            a tensor.
        covariates: Persons x covariates. Text, boolean and unordered `category` columns are
            unordered.
        kind: "udif" splits intercepts, "dif" intercepts or slopes, and "nudif" tests slopes alone.
            "both" looks for crossing curves at an item's root, and for uniform DIF everywhere.
        alpha: The chance of flagging a given item that has no DIF.
        n_permutations: Draws per test: by default 1,000, or what `p_adjust` needs. With 0, the
            best `max_splits` splits are taken untested.
        seed: The same seed gives the same result, on any device.
        device: "auto" for CUDA if there is one and else the CPU, or anything `torch.device` takes.
        max_splits: The most splits, over all items.
        max_depth: The most splits above any leaf.
        min_leaf: The fewest persons on either side of a split.
        thresholds: Where a numeric covariate may be cut. "auto" tries every value if there are at
            most 64, and else 19 quantiles. Or "all", or a number of quantiles.
        matching: One score per person, to match on in place of the sum. With `subscales`, a table
            with one such column for each, under its name.
        missing: "skip" leaves a person out of the items they did not see, "wrong" scores gaps as
            0, and "drop" leaves out persons with any gap.
        missing_group: Whether the persons without a value of a covariate may be a side by
            themselves. If not, each side needs `min_leaf` persons whose value is known.
        stopping: "global" ends the growing at the first failed test. With "item", a failed test
            only closes its covariate in its leaf.
        purify: Take items with DIF out of the matching score first.
        min_effect: The smallest effect to keep, on the ETS delta scale.
        clusters: One label per person, such as the school, or several columns, such as country
            and school.
        weights: One sampling weight per person. Estimates and effects use them, and the tests do
            not.
        replicates: Replicate weights for the standard errors, as an `ift.Replicates`.
        scale: The items' (lowest, highest) value, or a mapping from items to that. With "auto",
            whole numbers are points unless they look like codes.
        steps: "common" shifts all steps of an item alike. "free" gives each side of a `udif`
            split its own.
        early_stop: End a test once it cannot pass. That changes no verdict, but a failed test's
            p-value is rougher.
        p_adjust: "holm" or "bh" (Benjamini-Hochberg), for an error rate over all items.
        sequential: With `p_adjust`, make the draws that it adds only where a p-value is small. By
            default that is done unless `n_permutations` is given.
        until_decided: Draw until another seed would hardly change a test's outcome. It is ignored
            if `n_permutations` is given.
        score_model: "sum" matches on the sum score. "irt" matches on abilities, for groups that
            differ in them.
        subscales: A mapping from each subscale's name to its items, for a test of several traits.
            Each item is then matched on the score of its own subscale.
        anchors: The items that make the score. Every other item is matched on them and itself.
        consequences: Also estimate each level's gap in ability, before and after allowing for the
            flagged items, and keep what `Result.abilities` and `Result.decisions` need.
        reference: A mapping from covariates to the levels that those gaps are measured from. By
            default, each covariate's largest level. A number stands for its quartile.
        progress: "auto" shows a bar on long runs in a terminal or a notebook. Or True or False.
        memory_budget: Bytes for one chunk of work. It never changes the result.

    Returns:
        A `Result`, with each item's verdict, its splits and their effects. Print it for a summary.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> result = ift.fit(data.responses, data.covariates)
        >>> result.dif_items
        ['q01', 'q02']
    """
    options, others = read_keywords(locals(), skip=TABLES)
    return fit_tables(responses, covariates, options, others, "fit")


@checks_keywords
def screen(
    responses: Table,
    covariates: Table,
    *,
    kind: Kind = "udif",
    alpha: float = 0.05,
    n_permutations: int | None = None,
    seed: int = 0,
    device: Device = "auto",
    max_splits: int | None = None,
    max_depth: int | None = 3,
    min_leaf: int = 50,
    thresholds: Thresholds = "auto",
    matching: Table | None = None,
    missing: Missing = "skip",
    missing_group: bool = True,
    stopping: Stopping = "item",
    purify: bool | None = None,
    min_effect: float = 1.0,
    clusters: Table | None = None,
    weights: Table | None = None,
    replicates: Replicates | None = None,
    scale: ItemScale = "auto",
    steps: Steps = "common",
    early_stop: bool = True,
    p_adjust: Adjustment | AdjustmentAlias | None = None,
    sequential: bool | None = None,
    until_decided: bool = False,
    score_model: ScoreModel = "sum",
    subscales: Mapping[Any, Items] | None = None,
    anchors: Items | None = None,
    consequences: bool = False,
    reference: Mapping[Any, Any] | None = None,
    progress: Progress = "auto",
    memory_budget: int | None = None,
) -> Result:
    """`fit` with defaults for large assessments, which give flags that a panel can act on.

    Only the arguments whose defaults differ are listed here. `help(ift.fit)` explains the others.

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates, as in `fit`.
        max_depth: Trees stay small enough to read.
        min_leaf: No flag rests on a handful of persons.
        stopping: A failed test does not end the search in other items.
        purify: None purifies the matching score, unless `matching` or `anchors` prescribes it.
        min_effect: Splits with a negligible effect are pruned.
        early_stop: A test ends once it cannot pass.

    Returns:
        A `Result`, as from `fit`.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> result = ift.screen(data.responses, data.covariates)
        >>> result.dif_items
        ['q01', 'q02']
    """
    options, others = read_keywords(locals(), call="screen", skip=TABLES)
    return fit_tables(responses, covariates, options, others, "screen")


@checks_keywords
def scan(
    responses: Table,
    covariates: Table,
    *,
    kind: Kind = "udif",
    device: Device = "auto",
    min_leaf: int = 1,
    thresholds: Thresholds = "auto",
    matching: Table | None = None,
    missing: Missing = "skip",
    missing_group: bool = True,
    clusters: Table | None = None,
    weights: Table | None = None,
    scale: ItemScale = "auto",
    steps: Steps = "common",
    score_model: ScoreModel = "sum",
    subscales: Mapping[Any, Items] | None = None,
    anchors: Items | None = None,
    memory_budget: int | None = None,
) -> pd.DataFrame:
    """List every cut that could be an item's first split, with its statistic and without a test.

    The keywords that are not listed here are those of `fit`.

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates, as in `fit`.
        weights: The statistics count persons, so weights only leave out those whose weight is 0.

    Returns:
        One row per cut, with the columns `item`, `component`, `variable`, `threshold`, `left` (who
        goes left) and `statistic` (the likelihood-ratio statistic). `plot_scan` draws it.

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> cuts = ift.scan(data.responses, data.covariates)
        >>> cuts.nlargest(2, "statistic")["item"].sort_values().tolist()
        ['q01', 'q02']
    """
    options, others = read_keywords(locals(), skip=TABLES)
    space = Workspace(others.device, others.memory_budget)
    sample = sample_of(responses, covariates, options, others)
    cuts, warnings = root_cuts(settle_gaps(sample, options.missing), options, space)
    warn(warnings)
    return scan_table(sample.items, cuts)


def fit_tables(
    responses: Any, covariates: Any, options: Options, others: OtherKeywords, call: Call
) -> Result:
    """Fit the user's tables, and issue the warnings."""
    space = Workspace(others.device, others.memory_budget)
    sample = sample_of(responses, covariates, options, others)
    result = fit_sample(sample, options, space, others.progress, call=call)
    warn(result.warnings)
    return Result(replace(result._record, provenance=provenance_of(others.per_person())))


def sample_of(responses: Any, covariates: Any, options: Options, others: OtherKeywords) -> Sample:
    """The user's tables, paired by person, checked and coded. Gaps are still as they were given."""
    inputs = pair_inputs(responses, covariates, **others.per_person())
    warn(reference_warnings(inputs.tables["covariates"], options))
    warn(budget_warnings(others.memory_budget, len(inputs.tables["responses"])))
    return code_sample(inputs, options.scale, options.subscales, options.anchors)


def fit_sample(
    sample: Sample,
    options: Options,
    space: Workspace,
    progress: bool | str,
    *,
    call: Call = "fit",
    needs: Needs = "everything",
) -> Result:
    """Fit a coded sample. Its warnings are kept in the result, and not issued.

    What the caller `needs` is all that is sure to be measured.
    """
    sample = settle_gaps(sample, options.missing)
    if call != "fit" and sample.matching is not None:
        note = "Purification is left out: an outside score has no anchors."
        sample = replace(sample, notes=(*sample.notes, note))
    if call == "review":
        sample, options = with_a_possible_score(sample, options)
    with progress_bar(progress, "draws") as bar:
        record = analyse(sample, options, space, bar.update, call=call, needs=needs)
    return Result(record)
