"""The permutation test of one chosen item and covariate, with its whole null distribution."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ift_torch.advice import Message, Remedy
from ift_torch.analyses.fitting import TABLES, sample_of
from ift_torch.argument_types import (
    Items,
    ItemScale,
    Kind,
    Missing,
    Progress,
    ScoreModel,
    Steps,
    Table,
    Thresholds,
)
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample
from ift_torch.engine.devices import Device
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, unknown_name, warn
from ift_torch.options import check_choice, check_whole, checks_keywords, read_keywords
from ift_torch.progress import progress_bar
from ift_torch.report.tables.result_tables import scan_table
from ift_torch.trees.chosen import ChosenTest, run_chosen_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BYTES_TO_KEEP_A_DRAW = 32  # its statistic, and the copies that are made on the way


@dataclass(frozen=True, eq=False)
class SplitTest:
    """What `ift.split_test` found.

    Attributes:
        item: The item's name.
        variable: The covariate's name.
        component: What the best cut lets differ: "intercept", "slope" or "both".
        statistic: The likelihood-ratio statistic of the best cut.
        p_value: The share of the draws that reach it, with the data counted as one more draw.
        left: Who goes left at the best cut, as in the table of `ift.scan`.
        threshold: The highest value that goes left. NaN unless the covariate is a number.
        n: The persons who saw the item.
        n_draws: The number of permutations.
        null_distribution: Each draw's largest statistic, or None without `keep_draws`. A draw whose
            fit failed has NaN, and counts as reaching the statistic.
        warnings: What is doubtful about the data.

    Examples:
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> test = ift.split_test(data.responses, data.covariates, "q01", "x")
        >>> bool(test.statistic > test.null_distribution.max())
        True
    """

    item: str | int
    variable: str | int
    component: str
    statistic: float
    p_value: float
    left: str
    threshold: float
    n: int
    n_draws: int
    null_distribution: np.ndarray | None = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the draws' statistics as a histogram, with the observed one marked.

        Args:
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If the draws were not kept.

        Examples:
            >>> data = ift.simulate("interaction", n_items=8)
            >>> figure = ift.split_test(data.responses, data.covariates, "q01", "x3").plot()
        """
        if self.null_distribution is None:
            cause = "This test kept no draws to plot. Run it again with "
            raise InputError(Message(cause, Remedy("keep_draws", True), "."))
        from ift_torch.report.plots.null_distribution import plot_null_distribution

        title = f"{self.item}: permutations of {self.variable}"
        return plot_null_distribution(
            self.null_distribution, self.statistic, self.p_value, title, ax
        )


@checks_keywords
def split_test(
    responses: Table,
    covariates: Table,
    item: str | int,
    variable: str | int,
    *,
    keep_draws: bool = True,
    kind: Kind = "udif",
    n_permutations: int | None = None,
    seed: int = 0,
    device: Device = "auto",
    min_leaf: int = 1,
    thresholds: Thresholds = "auto",
    matching: Table | None = None,
    missing: Missing = "skip",
    missing_group: bool = True,
    purify: bool = False,
    alpha: float = 0.05,
    min_effect: float = 0.0,
    clusters: Table | None = None,
    weights: Table | None = None,
    scale: ItemScale = "auto",
    steps: Steps = "common",
    score_model: ScoreModel = "sum",
    subscales: Mapping[Any, Items] | None = None,
    anchors: Items | None = None,
    progress: Progress = "auto",
    memory_budget: int | None = None,
) -> SplitTest:
    """Test whether one item has DIF in one covariate, at whichever cut is best.

    The p-value pays for the search over the cuts, but not for looking at other items or covariates.
    The keywords that are not listed here are those of `fit`.

    Args:
        responses: Persons x items, as in `fit`. With `matching`, the one item is enough.
        covariates: Persons x covariates, as in `fit`.
        item: The item's name.
        variable: The covariate's name.
        keep_draws: Whether to fit and keep every draw's statistic. Without it the test is several
            times as fast, and has the same p-value.
        kind: As in `fit`. Under "dif" and "both" the statistic is the larger of those for the
            intercept and for the slope, in the data and in every draw.
        n_permutations: The number of draws, by default 1,000.
        alpha: Only for `purify`.
        min_effect: Only for `purify`.
        weights: The statistic counts persons, so weights only leave out those whose weight is 0.

    Returns:
        A `SplitTest`, with the statistic, the p-value, the best cut and the null distribution.

    Raises:
        InputError: If the data or an option cannot be used, or the covariate cannot split the item.

    Examples:
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> test = ift.split_test(data.responses, data.covariates, "q01", "x")
        >>> round(test.p_value, 3), test.null_distribution.shape
        (0.001, (1000,))
    """
    arguments = dict(locals())
    check_choice("keep_draws", keep_draws, (True, False))
    if n_permutations is not None:
        check_whole("n_permutations", n_permutations, 1)
    options, others = read_keywords(arguments, skip=(*TABLES, "item", "variable", "keep_draws"))
    if keep_draws:
        _check_room_for_draws(options.n_draws)
    space = Workspace(others.device, others.memory_budget)
    given = sample_of(responses, covariates, options, others)
    sample = settle_gaps(given, options.missing)
    with progress_bar(progress, "draws") as bar:
        chosen = run_chosen_test(
            sample,
            options,
            space,
            bar.update,
            item=_position("item", item, sample.items),
            covariate=_position_of_covariate(variable, given, sample),
            keep_draws=keep_draws,
        )
    warn(chosen.warnings)
    return _as_result(chosen, sample)


def _check_room_for_draws(n_draws: int) -> None:
    """Refuse at once what would otherwise fail after hours of drawing."""
    n_bytes = BYTES_TO_KEEP_A_DRAW * n_draws
    try:
        # The system checks this against its limits, but hands out no memory that is not used.
        np.empty(n_bytes, dtype=np.uint8)
    except MemoryError:
        message = Message(
            f"Keeping {n_draws:,} draws takes {n_bytes / 1e9:.1f} GB, which is more than this "
            "machine has room for. For the p-value alone, use ",
            Remedy("keep_draws", False),
            ".",
        )
        raise InputError(message) from None


def _position(what: str, name: object, names: Sequence[object]) -> int:
    texts = [str(known) for known in names]
    if str(name) not in texts:
        raise unknown_name(what, name, names)
    return texts.index(str(name))


def _position_of_covariate(variable: object, given: Sample, settled: Sample) -> int:
    """Its position in the `settled` sample, which has lost the covariates that do not vary."""
    all_names = [measured.covariate.name for measured in given.covariates]
    name = all_names[_position("covariate", variable, all_names)]
    remaining = [measured.covariate.name for measured in settled.covariates]
    if name not in remaining:
        raise InputError(
            f"Covariate {name!r} cannot split any item: a cut needs two different values. "
            "Choose another covariate."
        )
    return remaining.index(name)


def _as_result(chosen: ChosenTest, sample: Sample) -> SplitTest:
    best = chosen.candidate
    covariate = best.binned.covariate
    cut = (best.item, best.component, covariate, best.split.rule, best.statistic)
    row = scan_table(sample.items, [cut]).iloc[0]
    return SplitTest(
        item=sample.items[best.item],
        variable=covariate.name,
        component=best.component,
        statistic=best.statistic,
        p_value=chosen.outcome.p_value,
        left=row["left"],
        threshold=float(row["threshold"]),
        n=int(best.sizes.sum()),
        n_draws=chosen.outcome.n_draws,
        null_distribution=chosen.statistics,
        warnings=tuple(map(str, chosen.warnings)),
    )
