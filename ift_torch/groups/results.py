"""What `screen_groups` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import pandas as pd

from ift_torch.errors import warn
from ift_torch.model.record import Record
from ift_torch.report.figures import overview
from ift_torch.report.tables import group_tables, result_tables
from ift_torch.report.text import agreement, closing, groups
from ift_torch.report.writing import expanded, write_all, write_file
from ift_torch.result import Result
from ift_torch.storage import documents

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class GroupResults:
    """The results of a screening by group. Printing it gives a summary over the groups.

    Attributes:
        results: The result of each group that finished.
        failures: The reason for each group that did not.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("three-covariates", n_items=8, dif_share=0.25)
        >>> persons = data.covariates
        >>> groups = ift.screen_groups(data.responses, persons[["x1"]], by=persons["x2"])
        >>> list(groups.results)
        [0, 1]
    """

    results: Mapping[str | int, Result]
    failures: Mapping[str | int, str]

    @property
    def items(self) -> pd.DataFrame:
        """The `items` tables of all groups as one, with the columns `group` and `item`."""
        return group_tables.stacked(self._records, result_tables.item_rows, result_tables.ITEMS)

    @property
    def flags(self) -> pd.DataFrame:
        """The items that any group flags, by the groups: the grade where flagged, else empty."""
        return group_tables.flag_table(self._records)

    @property
    def effects(self) -> pd.DataFrame:
        """The `effects` tables of all groups as one."""
        return group_tables.stacked(self._records, result_tables.effect_rows, result_tables.EFFECTS)

    @property
    def impact(self) -> pd.DataFrame:
        """The `impact` tables of all groups as one."""
        return group_tables.stacked(self._records, result_tables.impact_rows, result_tables.IMPACT)

    @property
    def gaps(self) -> pd.DataFrame:
        """The `gaps` tables of all groups as one."""
        if not any(record.has_consequences for record in self._records.values()):
            warn([closing.NO_CONSEQUENCES])
        return group_tables.stacked(self._records, result_tables.gap_rows, result_tables.GAPS)

    @property
    def agreement(self) -> pd.DataFrame:
        """The items with DIF in the same direction in several groups: against whom, and where."""
        return result_tables.as_frame(agreement.agreement_rows(self._records), agreement.AGREEMENT)

    def plot_overview(self, ax: "Axes | None" = None) -> "Figure":
        """Draw a grid of items by groups, with the grade and the effect of each flag.

        Args:
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The Matplotlib figure.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("three-covariates", n_items=8, dif_share=0.25)
            >>> persons = data.covariates
            >>> groups = ift.screen_groups(data.responses, persons[["x1"]], by=persons["x2"])
            >>> figure = groups.plot_overview()
        """
        from ift_torch.report.plots.overview import plot_grid

        return plot_grid(overview.by_group(self._records), ax)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write an index page, and each group's report in a folder beside it.

        Args:
            path: The index page. Beside report.html or index.html, the folder is called `groups`.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("three-covariates", n_items=8, dif_share=0.25)
            >>> persons = data.covariates
            >>> groups = ift.screen_groups(data.responses, persons[["x1"]], by=persons["x2"])
            >>> groups.to_html("index.html")
        """
        from ift_torch.report.html.pages import group_pages

        write_all(group_pages(expanded(path), self._records, self.failures))

    def to_excel(self, path: str | PathLike[str]) -> None:
        """Write one workbook for a review panel, in which each item's flags stand together.

        Args:
            path: The file to write, whose name should end in .xlsx.

        Raises:
            InputError: If the extra `excel` is not installed.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("three-covariates", n_items=8, dif_share=0.25)
            >>> persons = data.covariates
            >>> groups = ift.screen_groups(data.responses, persons[["x1"]], by=persons["x2"])
            >>> groups.to_excel("review.xlsx")
        """
        from ift_torch.report.excel.review_workbook import group_workbook

        write_file(path, group_workbook(self._records, self.failures))

    def to_json(self) -> str:
        """Give the saved form as text.

        Returns:
            The JSON that `save` writes.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("three-covariates", n_items=8, dif_share=0.25)
            >>> persons = data.covariates
            >>> groups = ift.screen_groups(data.responses, persons[["x1"]], by=persons["x2"])
            >>> '"failures"' in groups.to_json()
            True
        """
        return documents.groups_to_json(self._records, self.failures)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all groups as one JSON file, which `ift.load` opens.

        Args:
            path: The file to write.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("three-covariates", n_items=8, dif_share=0.25)
            >>> persons = data.covariates
            >>> groups = ift.screen_groups(data.responses, persons[["x1"]], by=persons["x2"])
            >>> groups.save("groups.json")
        """
        write_file(path, self.to_json())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "GroupResults":
        """Open what `save` wrote, with this release or an earlier one.

        Args:
            path: The saved file.

        Returns:
            The groups' results and failures.

        Examples:
            >>> import ift_torch as ift
            >>> data = ift.simulate("three-covariates", n_items=8, dif_share=0.25)
            >>> persons = data.covariates
            >>> groups = ift.screen_groups(data.responses, persons[["x1"]], by=persons["x2"])
            >>> groups.save("groups.json")
            >>> ift.GroupResults.load("groups.json") == groups
            True
        """
        records, failures = documents.groups_in(documents.read_document(path), path)
        return cls({name: Result(record) for name, record in records.items()}, failures)

    def __repr__(self) -> str:
        return groups.summary(self._records, self.failures)

    @property
    def _records(self) -> dict[str | int, Record]:
        return {name: result._record for name, result in self.results.items()}
