"""The report of contrasts, as one HTML page."""

from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd

from ift_torch.data.facts import NOTES
from ift_torch.model.provenance import Provenance
from ift_torch.report.contrasts import counts_and_findings, sentences
from ift_torch.report.contrasts.colours import MEASURES, NOT_COMPARED, colour_of
from ift_torch.report.html.pages import render

DELTA = MEASURES["mh_delta"]
DARK_FROM = 2.2  # On the colour of a larger effect, only white text can be read.
KEY = (-3, -2, -1, 0, 1, 2, 3)


class MapCell(NamedTuple):
    colour: str
    text: str
    is_dark: bool
    hint: str


NO_ROW = MapCell(NOT_COMPARED, "", is_dark=False, hint="")


def contrasts_page(table: pd.DataFrame, provenance: Provenance) -> str:
    flagged = counts_and_findings.to_review(table)
    names = [*table["item"].unique(), *table["variable"].unique()]
    return render(
        "contrasts.html",
        title=sentences.TITLE,
        scope=sentences.scope(table),
        headline=sentences.headline(table),
        by_chance=sentences.by_chance(table),
        cautions=sentences.caution_sentences(table),
        has_rest=(table["reference"] == "rest").any(),
        has_adjusted="p_adjusted" in table,
        rules=sentences.rules(table),
        warnings=sentences.other_warnings(table),
        notes=list(table.attrs.get(NOTES, ())),
        titles={name: sentences.title_of(table, name) for name in names},
        has_groups="group" in table,
        has_subscales="subscale" in table,
        counts=counts_and_findings.counts(table).to_dict("records"),
        categories=counts_and_findings.categories_in_use(table),
        n_flagged=len(flagged),
        first=list(flagged.head(sentences.FIRST_TO_REVIEW).itertuples()),
        finding=partial(sentences.finding, table),
        key={value: _cell_for(value, f"{value:+}" if value else "0", "") for value in KEY},
        not_compared=NOT_COMPARED,
        rows=list(table.itertuples()),
        provenance=provenance,
        **_heat_map(table),
    )


def _heat_map(table: pd.DataFrame) -> dict[str, Any]:
    """Items by contrasts. A covariate's columns stand together, also over several groups."""
    order = {variable: place for place, variable in enumerate(table["variable"].unique())}
    cells: dict[tuple[str, str, str], dict[Any, MapCell]] = {}
    for row in sorted(table.itertuples(), key=lambda row: order[row.variable]):
        label = f"{row.group}: {row.focal}" if "group" in table else row.focal
        cells.setdefault((row.variable, row.reference, label), {})[row.item] = _cell(row)
    spans = groupby(cells, key=lambda column: column[:2])
    return {
        "map_spans": [(*heading, len(list(columns))) for heading, columns in spans],
        "map_columns": [label for _, _, label in cells],
        "map_rows": {
            # A user's choice of rows may lack some cells.
            item: [column.get(item, NO_ROW) for column in cells.values()]
            for item in table["item"].unique()
        },
    }


def _cell(row: Any) -> MapCell:
    if row.category == counts_and_findings.TOO_FEW:
        return MapCell(NOT_COMPARED, "", False, f"{row.item}, {row.focal}: too few")
    # A cell has room for two signs, and the doubled letters say nothing that matters here.
    text = "" if row.category.startswith("A") else row.category[-2:]
    return _cell_for(
        row.mh_delta, text, f"{row.item}, {row.focal}: {row.mh_delta:+.2f}, {row.category}"
    )


def _cell_for(delta: float, text: str, hint: str) -> MapCell:
    return MapCell(colour_of(delta, DELTA), text, abs(delta) >= DARK_FROM, hint)
