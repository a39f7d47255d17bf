"""What the user asked to have read, and in which roles.

To add a role for columns, give `InputChoices` a field for it, list it in `ROLES`, and hand its
columns on in persons.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ift_torch.files.request import Use
from ift_torch.files.scoring.rules import ScoringChoices

Ends = tuple[int, int]  # an item's lowest and highest value

# The roles that a column can have other than an item's, and how it is to be read for each. If a
# column has two roles, the later one decides.
ROLES = {
    "ids": Use.ID,
    "covariates": Use.LEVELS,
    "matching": Use.VALUES,
    "weights": Use.VALUES,
    "counts": Use.VALUES,
    "replicates": Use.VALUES,
    "jackknife": Use.KEY,
    "nominal": Use.NAMES,
    "clusters": Use.NAMES,
    "by": Use.NAMES,
}


class FileJoin(NamedTuple):
    """Files whose columns are added to the main files'."""

    pattern: str  # a file's name, or a glob
    on: str  # the columns that name a person in both


@dataclass(frozen=True)
class InputChoices:
    """The options on input, under their own names. Lists of columns are as the user wrote them.

    Attributes:
        files: Names or globs of the main files, which are stacked.
        items: None if they are to be guessed.
        long: The columns of the person, the item and the response, if each response has a row.
        counts: The column with the number of persons, if each row is a response pattern.
        scale: One range for all items, or a list of pairs of items and their range.
        subscales: Each one's name, with its list of items.
        bands: Each is COLUMN=4 or COLUMN=20,40,60.
        pool: Each is COLUMN:NAME=LEVEL,LEVEL.
        label: Each is COLUMN=TEXT.
        matching_of: The subscale of each column of `matching`, unless they have the same names.
        lists_persons: Whether the persons' IDs are needed, for an output with a row for each.
    """

    files: tuple[str, ...]
    covariates: str
    joins: tuple[FileJoin, ...] = ()

    items: str | None = None
    exclude: str | None = None
    long: str | None = None
    counts: str | None = None
    scoring: ScoringChoices = field(default_factory=ScoringChoices)
    scale: str | Ends | list[tuple[str, Ends]] | None = None

    subscales: tuple[tuple[str, str], ...] = ()
    anchors: str | None = None

    nominal: str | None = None
    bands: Sequence[str] = ()
    pool: Sequence[str] = ()
    label: Sequence[str] = ()
    matching: str | None = None
    matching_of: tuple[str, ...] = ()
    by: str | None = None
    ids: str | None = None
    lists_persons: bool = False

    clusters: str | None = None
    weights: str | None = None
    replicates: str | None = None
    fay: float | None = None
    replicate_factor: float | None = None
    jackknife: str | None = None
    one_half: bool = False

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None

    @property
    def roles(self) -> dict[str, str]:
        """The list of columns for each of the `ROLES` that was given one."""
        specs = {role: getattr(self, role) for role in ROLES}
        return {role: spec for role, spec in specs.items() if spec is not None}
