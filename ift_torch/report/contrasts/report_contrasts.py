"""The public call that writes a table of contrasts as a page or a workbook."""

from os import PathLike

import pandas as pd

from ift_torch.errors import InputError, listing
from ift_torch.model.provenance import Provenance
from ift_torch.report.writing import expanded, write_file

TEXT_COLUMNS = ("item", "variable", "focal", "reference", "category")
NUMBER_COLUMNS = ("n_focal", "n_reference", "mh_delta", "mh_std_error", "p_value", "smd", "smd_sd")
# A table that an earlier release made has only the first of these.
CURVE_COLUMNS = ("rmsd", "rmsd_pooled", "md_pooled")


def report_contrasts(table: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write the report of some contrasts, or for a name that ends in .xlsx their workbook.

    Args:
        table: What `contrasts` returned, or some of its rows.
        path: The file to write.

    Raises:
        InputError: If the table lacks its rows or columns, or the file cannot be written.

    Examples:
        >>> import ift_torch as ift
        >>> data = ift.simulate("binary", n_persons=600, n_items=8, dif_share=0.25, strength=2.0)
        >>> table = ift.contrasts(data.responses, data.covariates)
        >>> ift.report_contrasts(table, "contrasts.html")
    """
    from ift_torch.report.excel.contrast_workbook import contrasts_workbook
    from ift_torch.report.html.contrast_page import contrasts_page

    present = table.columns if isinstance(table, pd.DataFrame) else ()
    if absent := [name for name in (*TEXT_COLUMNS, *NUMBER_COLUMNS) if name not in present]:
        raise InputError(f"table must be what ift.contrasts returns. It lacks: {listing(absent)}.")
    if table.empty:
        raise InputError("The table has no rows. Give at least one.")
    # In a table that was read back from CSV, -inf has an apostrophe before it.
    table = table.assign(
        mh_delta=table["mh_delta"].replace("'-inf", "-inf").astype(float),
        **{name: float("nan") for name in CURVE_COLUMNS if name not in table},
    )
    is_workbook = expanded(path).suffix.lower() == ".xlsx"
    write_file(path, (contrasts_workbook if is_workbook else contrasts_page)(table, Provenance()))
