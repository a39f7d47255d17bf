"""What a fit returns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ift_torch.argument_types import (
    Component,
    Items,
    RemedyName,
    Table,
)
from ift_torch.errors import InputError, listing, unknown_name, warn
from ift_torch.model import abilities, decisions, leaf_members, predict
from ift_torch.model.record import Record
from ift_torch.options import check_choice
from ift_torch.report.figures import overview, tree
from ift_torch.report.tables import nodes, result_tables
from ift_torch.report.text import closing
from ift_torch.report.text.explanation import explanation
from ift_torch.report.text.summary import summary
from ift_torch.report.writing import write_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Result:
    """The trees of all items. It cannot be changed, and holds no data on any one person.

    Get one from `fit`, `screen` or `load`. Printing it gives the summary. Each table is a fresh
    copy, and the manual's page on results gives the meaning of every column.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
        >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
        >>> result.items.shape[0]
        8
    """

    _record: Record

    @property
    def tests(self) -> pd.DataFrame:
        """One row per split that was tried, in order, the rejected and the pruned ones too."""
        return self._tests.copy()

    @property
    def splits(self) -> pd.DataFrame:
        """The accepted rows of `tests`."""
        return self._tests[self._tests["accepted"]].reset_index(drop=True)

    @property
    def leaves(self) -> pd.DataFrame:
        """One row per coefficient, of every item."""
        return self._leaves.copy()

    @property
    def items(self) -> pd.DataFrame:
        """One row per item, indexed by its name."""
        return self._items.copy()

    @property
    def effects(self) -> pd.DataFrame:
        """One row per item and covariate, flagged or not, for its best first split."""
        if self._record.first_splits is None:
            warn(closing.lacking(self._record))
        return self._effects.copy()

    @property
    def impact(self) -> pd.DataFrame:
        """The points that the flagged items cost or give each level or quartile of a covariate."""
        warn(closing.lacking(self._record))
        return result_tables.as_frame(result_tables.impact_rows(self._record), result_tables.IMPACT)

    @property
    def gaps(self) -> pd.DataFrame:
        """Each level's gap in ability: as scored, with the flagged items split, and without."""
        if not self._record.has_consequences:
            warn([closing.NO_CONSEQUENCES])
        return result_tables.as_frame(result_tables.gap_rows(self._record), result_tables.GAPS)

    @property
    def calibration(self) -> pd.DataFrame:
        """One row per item and step, under `score_model="irt"`. Otherwise it has no rows."""
        return result_tables.as_frame(
            result_tables.calibration_rows(self._record), result_tables.CALIBRATION
        )

    @property
    def nodes(self) -> pd.DataFrame:
        """One row per node of each flagged item's trees, the leaves among them."""
        return nodes.node_table(self._record)

    @property
    def device(self) -> str:
        """The kind of device that the fit was computed on, such as "cpu" or "cuda"."""
        return self._record.device

    @property
    def dif_items(self) -> list[str | int]:
        """The names of the items with a split, in input order."""
        return [self._record.items[item].name for item in self._record.flagged]

    @property
    def anchors(self) -> list[str | int]:
        """The names of the items that make up the matching score."""
        return [item.name for item in self._record.items if item.anchor]

    @property
    def options(self) -> dict[str, Any]:
        """The options of the fit, as keywords for `fit`."""
        return asdict(self._record.options)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the fit warned of."""
        return self._record.warnings

    @property
    def source(self) -> dict[str, Any]:
        """Where the data came from. Each entry is empty where it is unknown.

        The command line fills in `command`, and `files` with each file's `name` and `sha256`.
        `weights`, `clusters`, `replicates`, `matching` and `by` name the columns in those roles.
        """
        return result_tables.source(self._record)

    def explain(self, item: str | int, variable: str | int | None = None) -> str:
        """Say why an item is flagged, or why it is not.

        Args:
            item: The item's name.
            variable: The one covariate to explain. By default, each in turn.

        Returns:
            Plain text: what was compared, what came out, and which rule decided. It also says
            where the anchors, the weights or the kind of score made a difference.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> result.explain("q07", "x1").splitlines()[0]
            'q07: not flagged.'
        """
        covariates: Sequence[int] = range(len(self._record.covariates))
        if variable is not None:
            covariates = [self._covariate(variable)]
        return explanation(self._record, self._record.position_of(item), covariates)

    def abilities(
        self, responses: Table, covariates: Table, subscale: str | None = None
    ) -> pd.DataFrame:
        """Estimate each person's ability, as scored and allowing for the flagged items.

        Args:
            responses: Persons x items. They may be other persons than those of the fit.
            covariates: The same persons' covariates.
            subscale: The one to score, if the result has several.

        Returns:
            One row per person, with `ability` and its `std_error`, and with `adjusted` and
            `adjusted_std_error`, for which each flagged item is scored within the person's
            subgroup. In the sample of the fit, ability has the mean 0 and the SD 1.

        Raises:
            InputError: If the result was made without `consequences`.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 800, 10, 0.2, strength=2, discrimination=(1, 1))
            >>> result = ift.review(data.responses, data.covariates)
            >>> result.abilities(data.responses, data.covariates).shape
            (800, 4)
        """
        table, warnings = abilities.ability_table(
            self._scored_part(subscale), responses, covariates
        )
        warn(warnings)
        return table

    def decisions(
        self,
        responses: Table,
        covariates: Table,
        cut: float,
        *,
        remedy: RemedyName = "split",
        items: Items | str | int | None = None,
        new_cut: float | None = None,
        persons: bool = False,
        subscale: str | None = None,
    ) -> pd.DataFrame:
        """Count who passes at a cut, before and after a remedy for the flagged items.

        Args:
            responses: Persons x items. They may be other persons than those of the fit.
            covariates: The same persons' covariates.
            cut: The fewest points that pass, with each item's points counted from 0.
            remedy: "credit" gives everyone the items' full points. "drop" takes the items out, and
                lowers the cut in proportion. "split" passes as many persons as reach the cut,
                ranked at first by `ability`, and afterwards by the `adjusted` one.
            items: By default, the flags that are not doubtful. "credit" and "drop" take any items.
            new_cut: With "drop", the cut on the items that are left.
            persons: Give each person's outcome, and not the counts.
            subscale: The one whose points count. By default all do, but "split" needs one.

        Returns:
            One row per covariate and level, with the numbers of persons `n`, `passed`,
            `passed_after`, `gained` and `lost`. With `persons`, one row per person, with `passed`
            and `passed_after`.

        Raises:
            InputError: If the cut is outside the range of points, or persons took different
                booklets.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 800, 10, 0.2, strength=2, discrimination=(1, 1))
            >>> result = ift.review(data.responses, data.covariates)
            >>> counts = result.decisions(data.responses, data.covariates, 6, remedy="credit")
            >>> counts["lost"].tolist()
            [0, 0]
        """
        record = self._record
        if remedy == "split":
            record = self._scored_part(subscale)
        elif subscale is not None:
            (record,) = self._parts(subscale)
        checked = decisions.checked_cut(record, cut, remedy, items, new_cut)
        outcomes, router, warnings = decisions.outcomes_of(record, responses, covariates, checked)
        warn(warnings)
        return outcomes if persons else decisions.counts_by_level(outcomes, router)

    def matching_scores(self, responses: Table) -> pd.DataFrame:
        """Score persons as the fit did, with its equating and its anchors.

        Args:
            responses: Persons x items, with the items of the fit.

        Returns:
            Persons x items: the score on which each item is matched.

        Raises:
            InputError: If the fit was matched on an outside score.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> result.matching_scores(data.responses).shape
            (800, 8)
        """
        return predict.matching_scores(self._record, responses)

    def predict(self, covariates: Table, score: float | Table) -> pd.DataFrame:
        """Predict each person's points on each item.

        A level or a missing value that a split has not seen follows the side with more persons,
        with a warning.

        Args:
            covariates: One row per person, with the covariates of the fit.
            score: One matching score per person, or persons x items as from `matching_scores`.

        Returns:
            Persons x items: the expected points, counted from 0. For a 0/1 item, that is the
            probability of a correct response.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> result.predict(data.covariates, result.matching_scores(data.responses)).shape
            (800, 8)
        """
        expected, warnings = predict.predict(self._record, covariates, score)
        warn(warnings)
        return expected

    def predict_categories(
        self, covariates: Table, score: float | Table, item: str | int
    ) -> pd.DataFrame:
        """Predict the probability of each of one item's categories.

        Args:
            covariates: One row per person, with the covariates of the fit.
            score: One matching score per person, or persons x items as from `matching_scores`.
            item: The item's name.

        Returns:
            Persons x categories. The columns are the categories as they were coded.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> result.predict_categories(data.covariates, 4, "q01").columns.tolist()
            [0, 1]
        """
        position = self._record.position_of(item)
        predicted, warnings = predict.predict_categories(self._record, covariates, score, position)
        warn(warnings)
        return predicted

    def score_shifts(self, covariates: Table, score: float | Table) -> pd.Series:
        """Compute the points that the flagged items cost or give each person.

        Args:
            covariates: One row per person, with the covariates of the fit.
            score: One matching score per person, or persons x items as from `matching_scores`.

        Returns:
            Each person's expected points, less those of all persons with the same score.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> len(result.score_shifts(data.covariates, result.matching_scores(data.responses)))
            800
        """
        self._require(self._record.has_impact)
        shifts, warnings = predict.score_shifts(self._record, covariates, score)
        warn([*closing.lacking(self._record), *warnings])
        return shifts

    def apply(self, covariates: Table, component: Component = "intercept") -> pd.DataFrame:
        """Find each person's leaf in the trees of the flagged items.

        Args:
            covariates: Persons x covariates. They may be other persons than those of the fit.
            component: Which of an item's two trees: "intercept" or "slope".

        Returns:
            Persons x flagged items: the leaf's `node`, as in the table `nodes`.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 800, 10, 0.2, strength=2, discrimination=(1, 1))
            >>> result = ift.fit(data.responses, data.covariates, max_splits=1)
            >>> result.apply(data.covariates).iloc[:, 0].unique().size
            2
        """
        check_choice("component", component, tuple(nodes.TREES))
        leaves, warnings = leaf_members.leaves_of_persons(
            self._record, covariates, nodes.TREES[component]
        )
        warn(warnings)
        return leaves

    def split_items(self, responses: Table, covariates: Table) -> pd.DataFrame:
        """Give each subgroup its own copy of each flagged item, for an IRT scaling.

        Args:
            responses: Persons x items, with the items of the fit.
            covariates: The same persons' covariates.

        Returns:
            The responses, with each flagged item as one column per subgroup that is missing for
            everyone else. It is named for the item and the leaf's `node`, such as "q01_2". A column
            whose responses do not differ is left out, with a warning.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 800, 10, 0.2, strength=2, discrimination=(1, 1))
            >>> result = ift.fit(data.responses, data.covariates, max_splits=1)
            >>> result.split_items(data.responses, data.covariates).shape
            (800, 11)
        """
        table, warnings = leaf_members.split_items(self._record, responses, covariates)
        warn(warnings)
        return table

    def log_likelihood(
        self, responses: Table, covariates: Table, score: float | Table | None = None
    ) -> pd.Series:
        """Measure how well the fit predicts some persons' responses, given their matching scores.

        Args:
            responses: Persons x items. They may be other persons than those of the fit.
            covariates: The same persons' covariates.
            score: As in `predict`. By default it is made from the responses, as it was in the fit.

        Returns:
            Each item's log-likelihood, summed without weights over those who answered it.

        Raises:
            InputError: If the fit was matched on an outside score, and none is given.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 800, 10, 0.2, strength=2, discrimination=(1, 1))
            >>> result = ift.fit(data.responses, data.covariates, max_splits=1)
            >>> plain = ift.fit(data.responses, data.covariates, max_splits=0)
            >>> tables = data.responses, data.covariates
            >>> bool(result.log_likelihood(*tables).sum() > plain.log_likelihood(*tables).sum())
            True
        """
        sums, warnings = leaf_members.log_likelihood(self._record, responses, covariates, score)
        warn(warnings)
        return sums

    def plot_tree(
        self,
        item: str | int,
        ax: "Axes | None" = None,
        *,
        leaves: Literal["expected", "coefficients"] = "expected",
        component: Component | None = None,
    ) -> "Figure":
        """Draw an item's trees, with each split's effect and test.

        Args:
            item: The item's name.
            ax: The axes to draw on. By default, those of a new figure.
            leaves: "expected" shows how each leaf's persons do at a typical score.
                "coefficients" shows the intercepts or slopes, as the paper's figures do.
            component: Under `kind="dif"`, "intercept" or "slope" draws that tree alone.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> figure = result.plot_tree("q01", leaves="coefficients")
        """
        from ift_torch.report.plots.tree import plot_trees

        check_choice("leaves", leaves, tree.LEAF_CONTENTS)
        check_choice("component", component, (None, *tree.COMPONENTS))
        return plot_trees(
            tree.trees_of(self._record, self._record.position_of(item), leaves, component), ax
        )

    def plot_curves(
        self, item: str | int, ax: "Axes | None" = None, categories: bool = False
    ) -> "Figure":
        """Plot each group's expected points on an item against the score, over the observed means.

        Args:
            item: The item's name.
            ax: The axes to draw on. By default, those of a new figure.
            categories: Plot the probability of each category instead.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> figure = result.plot_curves("q01")
        """
        from ift_torch.report.plots.curves import plot_curves

        if isinstance(ax, bool):
            # The call was plot_curves(item, True).
            categories = ax
            ax = None
        return plot_curves(self._record, self._record.position_of(item), ax, categories=categories)

    def plot_effects(self, variable: str | int, ax: "Axes | None" = None) -> "Figure":
        """Plot every item's effect for one covariate, with its 95% interval and its shrunken size.

        Args:
            variable: The covariate's name.
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> figure = result.plot_effects("x1")
        """
        from ift_torch.report.plots.effects import plot_effects

        self._require(self._record.first_splits is not None)
        return plot_effects(self._record, self._covariate(variable), ax)

    def plot_impact(
        self, variable: str | int, ax: "Axes | None" = None, subscale: str | None = None
    ) -> "Figure":
        """Plot each level's expected points on the whole test, and what it gains or loses.

        Args:
            variable: The covariate's name.
            ax: The axes for the expected points alone. By default, a new figure shows both.
            subscale: The one subscale to plot. By default, each has its own panels.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> figure = result.plot_impact("x3")
        """
        from ift_torch.report.plots.curves import plot_impact

        self._require(self._record.has_impact)
        parts = self._parts(subscale)
        if ax is not None and len(parts) > 1:
            raise InputError(
                f"One ax has room for one subscale. Name it, as in "
                f"subscale={parts[0].subscale_name!r}, or leave out ax."
            )
        return plot_impact(parts, self._covariate(variable), ax)

    def plot_gaps(self, ax: "Axes | None" = None) -> "Figure":
        """Plot each level's gap in ability, before and after splitting the flagged items.

        Args:
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If the result was made without `consequences`.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 800, 10, 0.2, strength=2, discrimination=(1, 1))
            >>> result = ift.review(data.responses, data.covariates)
            >>> figure = result.plot_gaps()
        """
        from ift_torch.report.plots.gaps import plot_gaps

        self._require_consequences()
        return plot_gaps(self._record, ax)

    def plot_abilities(
        self,
        responses: Table,
        covariates: Table,
        variable: str | int,
        ax: "Axes | None" = None,
        subscale: str | None = None,
    ) -> "Figure":
        """Plot how far allowing for the flagged items moves each person, against their ability.

        Args:
            responses: Persons x items. They may be other persons than those of the fit.
            covariates: The same persons' covariates.
            variable: The covariate whose levels get a colour each.
            ax: The axes to draw on. By default, those of a new figure.
            subscale: The one to score, if the result has several.

        Returns:
            The Matplotlib figure.

        Raises:
            InputError: If the result was made without `consequences`.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 800, 10, 0.2, strength=2, discrimination=(1, 1))
            >>> result = ift.review(data.responses, data.covariates)
            >>> figure = result.plot_abilities(data.responses, data.covariates, "x")
        """
        from ift_torch.report.plots.abilities import plot_abilities

        record = self._scored_part(subscale)
        covariate = self._covariate(variable)
        table = self.abilities(responses, covariates, subscale)
        _, router = predict.paired(record, responses, covariates)
        return plot_abilities(record, table, covariate, router.measured(covariate), ax)

    def plot_overview(self, ax: "Axes | None" = None) -> "Figure":
        """Draw a grid of items by covariates, with the grade and the effect of each split.

        Args:
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> figure = result.plot_overview()
        """
        from ift_torch.report.plots.overview import plot_grid

        return plot_grid(overview.by_covariate(self._record), ax)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write the report, as one file that needs no network.

        Args:
            path: The file to write.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> result.to_html("report.html")
        """
        from ift_torch.report.html.pages import report_page

        write_file(path, report_page(self._record))

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write the workbook for a review panel: the flags, all items, and how the run was made.

        Args:
            path: The file to write, whose name should end in .xlsx.

        Raises:
            InputError: If the extra `excel` is not installed.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> result.to_excel("review.xlsx")
        """
        from ift_torch.report.excel.review_workbook import workbook

        write_file(path, workbook(self._record))

    def to_json(self) -> str:
        """Give the saved form as text.

        Returns:
            The JSON that `save` writes.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> '"format_version"' in result.to_json()
            True
        """
        from ift_torch.storage.documents import to_json

        return to_json(self._record)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result as JSON, which `ift.load` opens in this release and in later ones.

        Args:
            path: The file to write.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("interaction", n_items=8, strength=1.5)
            >>> result = ift.fit(data.responses, data.covariates, n_permutations=200)
            >>> result.save("result.json")
        """
        write_file(path, self.to_json())

    def __repr__(self) -> str:
        return summary(self._record)

    def _repr_html_(self) -> str:
        from ift_torch.report.html.pages import notebook_view

        return notebook_view(self._record)

    @cached_property
    def _tests(self) -> pd.DataFrame:
        return result_tables.as_frame(result_tables.test_rows(self._record), result_tables.TESTS)

    @cached_property
    def _leaves(self) -> pd.DataFrame:
        return result_tables.as_frame(result_tables.leaf_rows(self._record), result_tables.LEAVES)

    @cached_property
    def _items(self) -> pd.DataFrame:
        return result_tables.as_frame(
            result_tables.item_rows(self._record), result_tables.ITEMS
        ).set_index("item")

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return result_tables.as_frame(
            result_tables.effect_rows(self._record), result_tables.EFFECTS
        )

    def _require(self, is_saved: bool) -> None:
        """Refuse what a result of an earlier format does not hold."""
        if not is_saved:
            raise InputError(closing.lacking(self._record)[0])

    def _parts(self, subscale: str | None) -> tuple[Record, ...]:
        """The record of one subscale, or those of all."""
        parts = self._record.parts
        if subscale is None:
            return parts
        names = [part.subscale_name for part in parts]
        if names == [None]:
            raise InputError("This result has no subscales. Leave out subscale.")
        if str(subscale) not in names:
            raise unknown_name("subscale", subscale, names)
        return (parts[names.index(str(subscale))],)

    def _require_consequences(self) -> None:
        if not self._record.has_consequences:
            raise InputError(closing.NO_CONSEQUENCES)

    def _scored_part(self, subscale: str | None) -> Record:
        """The record of the one subscale whose abilities are asked for."""
        self._require_consequences()
        parts = self._parts(subscale)
        if len(parts) > 1:
            names = [part.subscale_name for part in parts]
            raise InputError(
                f"Each subscale has its own abilities. Name one, as in subscale={names[0]!r}: "
                f"{listing(names, 20)}."
            )
        return parts[0]

    def _covariate(self, variable: str | int) -> int:
        names = [covariate.name for covariate in self._record.covariates]
        if str(variable) not in names:
            raise unknown_name("covariate", variable, names)
        return names.index(str(variable))
