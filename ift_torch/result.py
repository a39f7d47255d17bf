"""What a fit returns."""

from dataclasses import asdict, dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from ift_torch.errors import InputError, unknown_name, warn
from ift_torch.model import predict
from ift_torch.model.record import Record
from ift_torch.report import tables, verdict
from ift_torch.report.summary import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Result:
    """The trees of all items. It cannot be changed, and holds no data on any one person.

    Get one from `fit`, `screen` or `load`. Each table is a fresh copy.
    """

    _record: Record

    @property
    def tests(self) -> pd.DataFrame:
        """One row per step, in order, the rejected and the pruned ones too."""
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
        warn(verdict.lacking(self._record) if self._record.first_splits is None else [])
        return self._effects.copy()

    @property
    def impact(self) -> pd.DataFrame:
        """The points that the flagged items cost or give each level of each covariate, or each quartile of a number."""
        warn(verdict.lacking(self._record))
        return tables.as_frame(tables.impact_rows(self._record), tables.IMPACT)

    @property
    def calibration(self) -> pd.DataFrame:
        """One row per item and step, under `score_model="irt"`. Otherwise it has no rows."""
        return tables.as_frame(tables.calibration_rows(self._record), tables.CALIBRATION)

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
        return self._record.warnings

    @property
    def source(self) -> dict[str, Any]:
        """The command, the files and the columns of the design. Each is empty where unknown."""
        return tables.source(self._record)

    def matching_scores(self, responses: Any) -> pd.DataFrame:
        """The score on which each item is matched, persons x items, equated and purified as in the fit."""
        return predict.matching_scores(self._record, responses)

    def predict(self, covariates: Any, score: Any) -> pd.DataFrame:
        """Expected points, persons x items. For a 0/1 item that is the probability of a correct response.

        `score` is one value per person, or persons x items as from `matching_scores`. A level or a gap that
        a split has not seen follows the side with more persons, with a warning.
        """
        expected, warnings = predict.predict(self._record, covariates, score)
        warn(warnings)
        return expected

    def predict_categories(self, covariates: Any, score: Any, item: str | int) -> pd.DataFrame:
        """One item's probabilities, persons x categories. The columns are the categories as they were coded."""
        probabilities, warnings = predict.predict_categories(
            self._record, covariates, score, self._position(item)
        )
        warn(warnings)
        return probabilities

    def score_shifts(self, covariates: Any, score: Any) -> pd.Series:
        """The points that the flagged items cost or give each person. The arguments are those of `predict`."""
        self._require(self._record.subscales[0].impact)
        shifts, warnings = predict.score_shifts(self._record, covariates, score)
        warn(warnings)
        return shifts

    def plot_tree(self, item: str | int, ax: "Axes | None" = None) -> "Figure":
        """The item's trees, with each split's gap, and how each leaf's persons do at a typical score."""
        from ift_torch.report.plots.tree import plot_tree

        return plot_tree(self._record, self._position(item), ax)

    def plot_curves(
        self, item: str | int, ax: "Axes | None" = None, categories: bool = False
    ) -> "Figure":
        """Each subgroup's expected points against the score, over the observed means; or each category's curve."""
        from ift_torch.report.plots.curves import plot_curves

        if isinstance(ax, bool):  # plot_curves(item, True)
            ax, categories = None, ax
        return plot_curves(self._record, self._position(item), ax, categories=categories)

    def plot_effects(self, variable: str | int, ax: "Axes | None" = None) -> "Figure":
        """Every item's signed effect for one covariate, raw with its 95% interval and shrunken, against the grades."""
        from ift_torch.report.plots.effects import plot_effects

        self._require(self._record.first_splits)
        return plot_effects(self._record, self._covariate(variable), ax)

    def plot_impact(self, variable: str | int, ax: "Axes | None" = None) -> "Figure":
        """Expected points on the whole test against the score, for each level of a covariate, and their shifts."""
        from ift_torch.report.plots.curves import plot_impact

        self._require(self._record.subscales[0].impact)
        return plot_impact(self._record, self._covariate(variable), ax)

    def plot_overview(self, ax: "Axes | None" = None) -> "Figure":
        """Items by covariates, with the effect and the grade wherever there is a split."""
        from ift_torch.report.figures.overview import by_covariate
        from ift_torch.report.plots.overview import plot_grid

        return plot_grid(by_covariate(self._record), ax)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write a report: one file that needs no network."""
        from ift_torch.report.html import report_page
        from ift_torch.report.writing import write_text

        write_text(path, report_page(self._record))

    def to_json(self) -> str:
        """The text that `save` writes."""
        from ift_torch.storage.documents import to_json

        return to_json(self._record)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result as versioned JSON, which `ift.load` opens."""
        from ift_torch.report.writing import write_text

        write_text(path, self.to_json())

    def __repr__(self) -> str:
        return summary(self._record)

    def _repr_html_(self) -> str:
        from ift_torch.report.html import notebook_view

        return notebook_view(self._record)

    @cached_property
    def _tests(self) -> pd.DataFrame:
        return tables.as_frame(tables.step_rows(self._record), tables.TESTS)

    @cached_property
    def _leaves(self) -> pd.DataFrame:
        return tables.as_frame(tables.leaf_rows(self._record), tables.LEAVES)

    @cached_property
    def _items(self) -> pd.DataFrame:
        return tables.as_frame(tables.item_rows(self._record), tables.ITEMS).set_index("item")

    @cached_property
    def _effects(self) -> pd.DataFrame:
        return tables.as_frame(tables.effect_rows(self._record), tables.EFFECTS)

    def _require(self, part: object) -> None:
        if part is None:
            raise InputError(verdict.lacking(self._record)[0])

    def _covariate(self, variable: str | int) -> int:
        names = [covariate.name for covariate in self._record.covariates]
        if str(variable) not in names:
            raise unknown_name("covariate", variable, names)
        return names.index(str(variable))

    def _position(self, item: str | int) -> int:
        names = [str(each.name) for each in self._record.items]
        if str(item) not in names:
            raise unknown_name("item", item, names)
        return names.index(str(item))


def load(path: str | PathLike[str]) -> Result:
    """Open a result that `Result.save` wrote, with this release or an earlier one."""
    from ift_torch.storage.documents import read_record

    return Result(read_record(path))
