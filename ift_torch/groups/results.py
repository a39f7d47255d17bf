"""What `screen_groups` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ift_torch.model.record import Record
from ift_torch.report import agreement, groups, tables
from ift_torch.report.writing import write_all, write_text
from ift_torch.result import Result
from ift_torch.storage import documents

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class GroupResults:
    """The screenings of all groups. Get one from `screen_groups` or `GroupResults.load`.

    Attributes:
        results: The result of each group that finished, by the group's name.
        failures: The reason for each group that did not.

    Example:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", 400, 10)
        >>> groups = ift.screen_groups(data.responses, data.covariates, by=["a", "b"] * 200)
        >>> list(groups.results), groups.failures
        (['a', 'b'], {})
        >>> len(groups.items)
        20
    """

    results: Mapping[str | int, Result]
    failures: Mapping[str | int, str]

    @property
    def items(self) -> pd.DataFrame:
        """The `items` tables of all groups as one, with the columns `group` and `item`."""
        return groups.stacked(self._records, tables.item_rows, tables.ITEMS)

    @property
    def flags(self) -> pd.DataFrame:
        """One row per item that is flagged anywhere, and one column per group.

        A cell holds the item's grade where it is flagged, and is empty otherwise.
        """
        return groups.flag_table(self._records)

    @property
    def effects(self) -> pd.DataFrame:
        """The `effects` tables of all groups as one."""
        return groups.stacked(self._records, tables.effect_rows, tables.EFFECTS)

    @property
    def impact(self) -> pd.DataFrame:
        """The `impact` tables of all groups as one."""
        return groups.stacked(self._records, tables.impact_rows, tables.IMPACT)

    @property
    def agreement(self) -> pd.DataFrame:
        """The items with DIF in the same direction in several groups: against whom, and where."""
        return tables.as_frame(agreement.agreement_rows(self._records), agreement.AGREEMENT)

    def plot_overview(self, ax: "Axes | None" = None) -> "Figure":
        """Plot items by groups, with the effect and the grade wherever an item is flagged.

        Args:
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The Matplotlib figure.

        Example:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 400, 10)
            >>> groups = ift.screen_groups(data.responses, data.covariates, by=["a", "b"] * 200)
            >>> figure = groups.plot_overview()
        """
        from ift_torch.report.figures.overview import by_group
        from ift_torch.report.plots.overview import plot_grid

        return plot_grid(by_group(self._records), ax)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write an index page, and each group's report in a folder `groups` beside it.

        Args:
            path: The file of the index page.

        Example:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 400, 10)
            >>> groups = ift.screen_groups(data.responses, data.covariates, by=["a", "b"] * 200)
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     groups.to_html(pathlib.Path(folder, "report.html"))
        """
        from ift_torch.report.html import group_pages

        index_page = Path(path).expanduser()
        write_all(group_pages(index_page, self._records, self.failures))

    def to_json(self) -> str:
        """Put all groups into one versioned JSON document.

        Returns:
            The text that `save` writes.

        Example:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 400, 10)
            >>> groups = ift.screen_groups(data.responses, data.covariates, by=["a", "b"] * 200)
            >>> text = groups.to_json()
        """
        return documents.groups_to_json(self._records, self.failures)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all groups as one versioned JSON file, which `GroupResults.load` opens.

        Args:
            path: The file to write.

        Example:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 400, 10)
            >>> groups = ift.screen_groups(data.responses, data.covariates, by=["a", "b"] * 200)
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     groups.save(pathlib.Path(folder, "groups.json"))
        """
        write_text(path, self.to_json())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "GroupResults":
        """Open the groups that this or an earlier release has saved.

        Args:
            path: A file that `save` wrote.

        Returns:
            The results and the failures, as they were saved.

        Raises:
            InputError: If the file is absent or damaged, or holds something else.

        Example:
            >>> import ift_torch as ift
            >>> data = ift.simulate("binary", 400, 10)
            >>> groups = ift.screen_groups(data.responses, data.covariates, by=["a", "b"] * 200)
            >>> import pathlib, tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     groups.save(pathlib.Path(folder, "groups.json"))
            ...     again = ift.GroupResults.load(pathlib.Path(folder, "groups.json"))
            >>> list(again.results)
            ['a', 'b']
        """
        records, failures = documents.read_groups(path)
        results = {name: Result(record) for name, record in records.items()}
        return cls(results, failures)

    def __repr__(self) -> str:
        return groups.summary(self._records, self.failures)

    @property
    def _records(self) -> dict[str | int, Record]:
        return {name: result._record for name, result in self.results.items()}
