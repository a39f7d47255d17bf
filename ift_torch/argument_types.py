"""The types of the public calls' arguments, for a user's editor and type checker.

They restrict nothing at run time, where `options.py` checks the values.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, Protocol


class _HasShape(Protocol):
    @property
    def shape(self) -> Any: ...


class _HasArray(Protocol):
    def __array__(self) -> Any: ...


class Executor(Protocol):
    """A `concurrent.futures.Executor` or a `distributed.Client`."""

    @property
    def submit(self) -> Callable[..., Any]: ...


# Tables are known by what they can do. Naming pandas' own types would let anything pass for users
# who have not installed its stubs.
Table = _HasShape | _HasArray | Mapping[Any, Any] | list[Any] | tuple[Any, ...] | range
"""One row per person, with one column or several: from pandas, NumPy, PyTorch, Polars or Arrow."""
Items = Iterable[str | int]
Codes = str | float | Iterable[Any] | None
ItemScale = Literal["auto"] | Sequence[int] | Mapping[Any, Sequence[int]]

Call = Literal["fit", "screen", "review"]
"""The public call whose defaults a run has."""
PaperKind = Literal["udif", "dif", "nudif"]
Kind = Literal[PaperKind, "both"]
Missing = Literal["skip", "wrong", "drop"]
Stopping = Literal["global", "item"]
Steps = Literal["common", "free"]
ScoreModel = Literal["sum", "irt"]
Adjustment = Literal["holm", "bh"]
AdjustmentAlias = Literal["BH", "fdr_bh", "fdr", "benjamini-hochberg"]
Thresholds = Literal["auto", "all"] | int
Progress = Literal["auto"] | bool
RemedyName = Literal["split", "credit", "drop"]
Component = Literal["intercept", "slope"]

Needs = Literal["flags", "p-values", "everything"]
"""What a caller reads of a fit. Each includes the one before, and takes more time."""
