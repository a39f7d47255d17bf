"""Checking the reference levels that the user names, before any time is spent on a run."""

import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import measure
from ift_torch.errors import InputError, listing, unknown_name
from ift_torch.model.levels import find_level, levels_of
from ift_torch.options import Options


def reference_warnings(covariates: pd.DataFrame, options: Options) -> list[str]:
    """Refuse a covariate or a level that nobody in the whole table has."""
    columns = {str(name): column for name, column in covariates.items()}
    for name, wanted in (options.reference or {}).items():
        if name not in columns:
            raise unknown_name("covariate", name, columns)
        measured = measure(columns[name])
        levels = levels_of(measured)
        # Quartiles shift once some persons are left out, so their labels cannot be judged yet.
        names_a_quartile = levels.levels[0].between is not None and wanted.startswith(("<=", ">"))
        position = find_level(wanted, levels, measured)
        if not names_a_quartile and (position is None or not levels.sizes[position]):
            labels = [
                level.label for level, n in zip(levels.levels, levels.sizes, strict=True) if n
            ]
            raise InputError(
                f"Covariate {name!r} has no level {wanted!r} to serve as the reference. Choose "
                f"from: {listing(labels, 100)}."
            )
    if options.reference and not options.consequences:
        with_gaps = Remedy("consequences", True)
        return [Message("The reference levels are for the gaps, which need ", with_gaps, ".")]
    return []
