"""Which persons form each group, and a group's sample."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ift_torch.data.covariates import as_levels, label_of
from ift_torch.data.frames import ROW_NUMBER, one_column, plain_name
from ift_torch.data.sample import Inputs, Sample, code_sample
from ift_torch.data.subscales import code_subscales, item_sets, settled_by_subscale
from ift_torch.errors import InputError, counted
from ift_torch.options import Options, Scale

GroupName = str | int
NO_GROUP = -1  # the code that `as_levels` gives to a missing label


class Groups:
    """The groups into which the table "by" of some inputs parts their persons.

    Attributes:
        rows: The row positions of each group's persons.
        warnings: One if anybody has no group.
    """

    def __init__(self, inputs: Inputs, options: Options) -> None:
        self.rows, self.warnings = rows_by_group(one_column(inputs.tables.pop("by"), "by"))
        self.inputs = inputs
        self.options = options
        self.responses = inputs.tables["responses"]
        # A small group could not tell rare points from codes, so the whole table settles that.
        self.scale = settled_by_subscale(self.responses, options.scale, options.subscales)

    def samples(self) -> Iterator[tuple[GroupName, Sample | InputError]]:
        """Each group's sample, coded only when its turn comes, or why its data are refused."""
        for name, rows in self.rows.items():
            try:
                yield name, self._sample(rows)
            except InputError as error:
                yield name, error

    def own_scale(self, name: GroupName) -> Scale:
        """The scale with which a call on one group alone would code its responses as we do.

        That is the user's own, unless the group is too small to show what the table has settled.
        """
        options = self.options
        if not isinstance(self.scale, Mapping) or set(self.scale.values()) == {(0, 1)}:
            return options.scale
        responses = self.responses.iloc[self.rows[name]]
        sets = item_sets(options.subscales, responses.columns.tolist())
        try:
            alone = code_subscales(responses, options.scale, sets)
        except InputError:
            return self.scale
        lowest = tuple(self.scale[str(item)][0] for item in responses.columns)
        return options.scale if alone.lowest == lowest else self.scale

    def _sample(self, rows: np.ndarray) -> Sample:
        """Code a group from its own rows. Of the other groups, only the items' scale reaches it."""
        inputs = self.inputs
        # An error about a cell then names its row in the whole table, where the user can find it.
        numbers = pd.Index(rows + 1, name=ROW_NUMBER)
        tables = {role: table.iloc[rows].set_axis(numbers) for role, table in inputs.tables.items()}
        of_group = inputs._replace(tables=tables, row_labels=inputs.labels()[rows])
        return code_sample(of_group, self.scale, self.options.subscales, self.options.anchors)


def rows_by_group(by: pd.Series) -> tuple[dict[GroupName, np.ndarray], list[str]]:
    """The row positions of each group's persons, and a warning if anyone has no group."""
    codes, labels = as_levels(by)
    if (codes == NO_GROUP).all():
        raise InputError("by is missing for everyone. Give one group label per person.")
    rows_by_code = pd.Series(codes).groupby(codes).indices

    warnings = []
    if NO_GROUP in rows_by_code:
        n_left_out = len(rows_by_code.pop(NO_GROUP))
        warnings.append(f"Left out: {counted(n_left_out, 'person')} with no group.")

    numbers = _whole_numbers(by)
    members = {}
    for code in sorted(rows_by_code):
        label = labels[code]
        name = plain_name(numbers.get(label, label))
        members[name] = rows_by_code[code]
    return members, warnings


def _whole_numbers(by: pd.Series) -> dict[str, int]:
    """The labels that stand for whole numbers, so that the year 2011 is not named "2011"."""
    numbers = {}
    for value in by.dropna().unique():
        label = label_of(value)
        if not isinstance(value, str) and label.isdigit():
            numbers[label] = int(value)
    return numbers
