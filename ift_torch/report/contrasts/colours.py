"""The colours of a heat map of contrasts, on the page and in the plot."""

from typing import NamedTuple

from ift_torch.report.figures.colours import blend

HARDER = "#C2410C"
EASIER = "#0B62A4"
NEUTRAL = "#FFFFFF"
NOT_COMPARED = "#BDBDBD"


class MappedColumn(NamedTuple):
    """A column that can be mapped. From the size `limit` on, a cell has the full colour."""

    label: str
    limit: float
    is_signed: bool = True


# Fixed limits keep the noise of a fair test pale, and let two maps be compared.
MEASURES = {
    "mh_delta": MappedColumn("Mantel-Haenszel DIF (ETS delta units)", 3.0),
    "smd": MappedColumn("Standardised mean difference (points)", 0.25),
    "smd_sd": MappedColumn("Standardised mean difference (SDs of the item)", 0.5),
    "rmsd": MappedColumn("Distance between the curves (RMSD)", 0.24, is_signed=False),
    "rmsd_pooled": MappedColumn("Distance from all groups' curve (RMSD)", 0.24, is_signed=False),
    "md_pooled": MappedColumn("Mean deviation from all groups' curve (MD)", 0.24),
}


def colour_of(value: float, measure: MappedColumn) -> str:
    strength = min(abs(value) / measure.limit, 1.0)
    is_easier = value > 0 and measure.is_signed
    return blend(NEUTRAL, EASIER if is_easier else HARDER, strength)
