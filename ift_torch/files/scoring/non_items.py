"""Columns that released files keep among the items, though they are none."""

import re
from collections.abc import Sequence

import pandas as pd

from ift_torch.data.facts import COLUMN_LABELS, VALUE_LABELS
from ift_torch.data.wording import points_by_label
from ift_torch.errors import counted, listing

MOST_UNSCORED = (
    0.2  # of labelled columns; where more give no credit, they are ratings beside the scored items
)


def non_items(table: pd.DataFrame, names: Sequence[str]) -> dict[str, str]:
    """What each such column among `names` is."""
    titles, labels = table.attrs.get(COLUMN_LABELS, {}), table.attrs.get(VALUE_LABELS, {})
    title_of = {name: str(titles.get(name, "")).upper() for name in names}
    derived = [str(name) for name in names if "(DERIVED)" in title_of[name]]
    part = re.compile(rf"(?:{'|'.join(map(re.escape, derived))})(?:[A-Za-z]{{1,2}}|[_.]\w{{1,2}})")
    labelled = [name for name in names if name in labels]
    unscored = {name for name in labelled if points_by_label(labels[name].values()) is None}
    found = {}
    for name, title in title_of.items():
        is_flag = (
            name in unscored
            and len(unscored) <= MOST_UNSCORED * len(labelled)
            and _tells_of_gaps(labels[name])
        )
        if derived and part.fullmatch(str(name)) and name not in derived:
            found[name] = "parts of items labelled (DERIVED), which would count twice"
        elif "(EXCLUDED)" in title:
            found[name] = "labelled (EXCLUDED)"
        elif re.search(r"NON-? ?RESPONSE INDICATOR", title) or is_flag:
            found[name] = "indicators of nonresponse"
    return found


def described(found: dict[str, str]) -> str:
    kinds = {kind: [name for name in found if found[name] == kind] for kind in found.values()}
    return "; ".join(
        f"{counted(len(names), 'column')}, {kind} ({listing(names, 4)})"
        for kind, names in kinds.items()
    )


def _tells_of_gaps(labels: dict[str, str]) -> bool:
    return any(re.search("missing|answered|respon", labels.get(code, ""), re.I) for code in "01")
