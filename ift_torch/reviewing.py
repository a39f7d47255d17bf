"""The one call with the defaults that we would choose."""

from os import PathLike
from typing import Unpack, overload

from ift_torch.analyses.fitting import fit_tables
from ift_torch.argument_types import Executor, Table
from ift_torch.errors import InputError
from ift_torch.groups.results import GroupResults
from ift_torch.groups.screen import Workers, fit_groups
from ift_torch.options import read_keywords
from ift_torch.result import Result
from ift_torch.study.keyword_types import FitKeywords

OWN_KEYWORDS = ("by", *Workers._fields)


@overload
def review(
    responses: Table, covariates: Table, *, by: None = None, **options: Unpack[FitKeywords]
) -> Result: ...


@overload
def review(
    responses: Table,
    covariates: Table,
    *,
    by: Table,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
    jobs: int = 1,
    **options: Unpack[FitKeywords],
) -> GroupResults: ...


def review(
    responses: Table,
    covariates: Table,
    *,
    by: Table | None = None,
    executor: Executor | None = None,
    checkpoint: str | PathLike[str] | None = None,
    jobs: int = 1,
    **options: Unpack[FitKeywords],
) -> Result | GroupResults:
    """Find the items that a panel should discuss, and give each item one verdict.

    This is `screen` with other defaults. It matches on ability (`score_model="irt"`, unless
    `matching` is given), and finds crossing curves too (`kind="both"`, unless `steps="free"`). Its
    flags do not hang on the seed (`until_decided=True`), and the persons without a value are never
    a group by themselves (`missing_group=False`). It also says whether the flagged items change
    the gaps between groups (`consequences=True`).

    Args:
        responses: Persons x items, as in `fit`.
        covariates: Persons x covariates, as in `fit`.
        by: One group label per person, such as the country, to review each group by itself.
        executor: With `by`, as in `screen_groups`.
        checkpoint: With `by`, as in `screen_groups`.
        jobs: With `by`, as in `screen_groups`.
        **options: The keywords of `fit`, such as `clusters`, `weights` and `subscales`.

    Returns:
        A `Result`, or with `by` a `GroupResults`. The column `verdict` of its `items` says
        "likely", "possible", "doubtful", "none" or "not tested".

    Raises:
        InputError: If the data or an option cannot be used.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", 1000, 10, 0.2, strength=1.5, discrimination=(1, 1))
        >>> result = ift.review(data.responses, data.covariates)
        >>> result.items["verdict"].head(3).tolist()
        ['likely', 'likely', 'none']
    """
    checked, others = read_keywords(options, call="review", skip=OWN_KEYWORDS)
    workers = Workers(executor, jobs, checkpoint)
    if by is not None:
        return fit_groups(responses, covariates, by, checked, others, "review", workers)
    if workers != Workers(executor=None, jobs=1, checkpoint=None):
        raise InputError(
            "executor, jobs and checkpoint work on groups. Give by, with one group label per "
            "person, or leave them out."
        )
    return fit_tables(responses, covariates, checked, others, "review")
