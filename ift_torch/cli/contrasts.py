"""What the command `contrasts` reads beyond the other commands, and what it writes."""

import json
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ift_torch.errors import InputError
from ift_torch.model.provenance import Provenance
from ift_torch.report.contrasts import tables
from ift_torch.report.csv_files import csv_text
from ift_torch.report.writing import Content

FILE_NAMES = ("report.html", "contrasts.csv", "counts.csv")


def reference_levels(values: Sequence[str], covariates: Sequence[str]) -> dict[str, str]:
    """The levels that `--reference` names, by covariate. With one covariate, its name may go."""
    # A level's label may hold commas and equals signs. So only a covariate's name starts a pair.
    names = "|".join(map(re.escape, covariates))
    next_pair = re.compile(f",\\s*(?=(?:{names})=)", re.IGNORECASE)
    levels = {}
    for pair in (pair for value in values for pair in next_pair.split(value)):
        name, equals, level = pair.partition("=")
        if not equals and len(covariates) > 1:
            raise InputError(
                f"--reference {pair} names no covariate. Write it as {covariates[0]}={pair}."
            )
        if not equals:
            name = covariates[0]
            level = pair
        if name.strip() in levels:
            raise InputError(f"--reference gives {name!r} two levels. Give it one.")
        levels[name.strip()] = level
    return levels


def contrast_files(table: pd.DataFrame, provenance: Provenance) -> dict[str, Content]:
    """The files for a table of contrasts, by their names within the folder."""
    from ift_torch.report.contrasts.page import contrasts_page

    contents = (contrasts_page(table, provenance), csv_text(table), csv_text(tables.counts(table)))
    return dict(zip(FILE_NAMES, contents, strict=True))


def contrasts_json(table: pd.DataFrame) -> str:
    """JSON has no infinity, so such an `mh_delta` is null. The category still has its sign."""
    finite = table.replace([np.inf, -np.inf], np.nan)
    content = {
        "contrasts": finite.astype(object).where(finite.notna(), None).to_dict("records"),
        "counts": tables.counts(table).to_dict("records"),
    }
    return json.dumps(content, indent=1, allow_nan=False)
