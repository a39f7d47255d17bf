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
    results: Mapping[str | int, Result]
    """The result of each group that finished."""
    failures: Mapping[str | int, str]
    """The reason for each group that did not."""

    @property
    def items(self) -> pd.DataFrame:
        """The `items` tables of all groups as one, with the columns `group` and `item`."""
        return groups.stacked(self._records, tables.item_rows, tables.ITEMS)

    @property
    def flags(self) -> pd.DataFrame:
        """The items that are flagged anywhere, by the groups: the grade where flagged, and else empty."""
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
        """The items that have DIF in the same direction in several groups: against whom, and where."""
        return tables.as_frame(agreement.agreement_rows(self._records), agreement.AGREEMENT)

    def plot_overview(self, ax: "Axes | None" = None) -> "Figure":
        """Items by groups, with the effect and the grade wherever an item is flagged."""
        from ift_torch.report.figures.overview import by_group
        from ift_torch.report.plots.overview import plot_grid

        return plot_grid(by_group(self._records), ax)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write an index page, and each group's report in a folder `groups` beside it."""
        from ift_torch.report.html import group_pages

        write_all(group_pages(Path(path).expanduser(), self._records, self.failures))

    def to_json(self) -> str:
        """The text that `save` writes."""
        return documents.groups_to_json(self._records, self.failures)

    def save(self, path: str | PathLike[str]) -> None:
        """Write all groups as one versioned JSON file, which `GroupResults.load` opens."""
        write_text(path, self.to_json())

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "GroupResults":
        records, failures = documents.read_groups(path)
        return cls({name: Result(record) for name, record in records.items()}, failures)

    def __repr__(self) -> str:
        return groups.summary(self._records, self.failures)

    @property
    def _records(self) -> dict[str | int, Record]:
        return {name: result._record for name, result in self.results.items()}
