"""Messages whose remedy is data, so that each front end words it in its own terms.

    Message("If it means missing, use ", Remedy("missing_codes", [9]), ".")

reads "use ift.score_items(responses, missing_codes=[9])" in Python, and "use --missing-codes 9" on
the command line. The layers below the front ends never spell out a flag or a call themselves.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

SCORING_OPTIONS = ("key", "recode", "wrong_codes", "missing_codes", "reverse")
READING_OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "date_order")
COLUMN_OPTIONS = ("clusters", "weights", "matching")


@dataclass(frozen=True)
class Remedy:
    """An option that would mend a fault, and the value to give it.

    Attributes:
        option: Its name in Python, such as "missing_codes". With "covariate_" before it, it
            applies to one covariate, and the value maps that covariate's name to the setting.
        value: Plain numbers and text, or lists and mappings of them. Columns are given by name.
            None if only the user can know the value.
    """

    option: str
    value: Any = field(default=None, hash=False)


Wording = Callable[[Remedy], str]


def in_python(remedy: Remedy) -> str:
    """The remedy as a Python user would type it.

    The user's data are called `responses`, and `table` for all other columns.
    """
    option = remedy.option
    value = remedy.value
    keyword = f"{option}={_literal(value)}"
    if option in SCORING_OPTIONS:
        return f"ift.score_items(responses, {keyword})"
    if option in READING_OPTIONS:
        return f"ift.read_table(path, {keyword})"
    if option in COLUMN_OPTIONS:
        return f"{option}={_columns(value)}"
    if option in ("fay", "replicate_factor"):
        return f"ift.Replicates(columns, {keyword.removeprefix('replicate_')})"
    if option in _OWN_WORDING:
        return _OWN_WORDING[option](value)
    return keyword


def _literal(value: Any, unknown: str = "...") -> str:
    return unknown if value is None else repr(value)


def _columns(names: Any) -> str:
    if isinstance(names, Mapping):
        entries = [f"{key!r}: table[{name!r}]" for key, name in names.items()]
        return "{" + ", ".join(entries) + "}"
    if isinstance(names, list) and len(names) == 1:
        return f"table[{names[0]!r}]"
    return f"table[{_literal(names)}]"


def _blanked_codes(codes_by_covariate: Mapping[str, list[int]]) -> str:
    ((name, codes),) = codes_by_covariate.items()
    return f"table[{name!r}].replace({codes}, float('nan'))"


def _parsed_dates(order_by_covariate: Mapping[str, str]) -> str:
    ((name, order),) = order_by_covariate.items()
    return f"pd.to_datetime(table[{name!r}], dayfirst={order == 'dmy'})"


def _from_long(names: list[str] | None) -> str:
    if names is None:
        return "ift.from_long(table, [..., person], item, response)"
    *person, item, response = names
    return f"ift.from_long(table, {person!r}, {item!r}, {response!r})"


# Remedies that are no keyword in Python. Each function takes the remedy's value.
_OWN_WORDING: dict[str, Callable[[Any], str]] = {
    "by": lambda names: f"ift.screen_groups(..., by={_columns(names)})",
    # A column that is a category already would keep its order, but for the step through objects.
    "nominal": lambda names: f"{_columns(names)}.astype(object).astype('category')",
    "pool": lambda name: f"{_columns(name)}.astype(object).replace([level, level], name)",
    "items": lambda names: f"responses[{_literal(names, '[...]')}]",
    "exclude": lambda names: f"responses.drop(columns={_literal(names, '[...]')})",
    "replicates": lambda names: f"ift.Replicates({_columns(names)}, ...)",
    "file": lambda path: f"ift.read_table({_literal(path)})",
    "join": lambda path: f"table.merge(ift.read_table({_literal(path)}), on=...)",
    "subscales": lambda sets: f"subscales={_literal(sets, '{name: [items], ...}')}",
    "counts": lambda names: f"table.loc[table.index.repeat({_columns(names)})].reset_index()",
    "long": _from_long,
    "on": lambda names: f"table.merge(..., on={_literal(names)})",
    "index_as_clusters": lambda _: "clusters=responses.index",
    "covariate_missing_codes": _blanked_codes,
    "covariate_date_order": _parsed_dates,
}


class Message(str):
    """A sentence or two of text and remedies. As a string it is worded for Python.

    Join messages with `Message(first, " ", second)`, `+` or `joined`. An f-string would keep the
    Python wording, and lose the remedies.

    Attributes:
        parts: The text and the remedies, in order.
        kind: What it is about, for code that treats some messages apart. Empty for most.
        items: The names of the items that it casts doubt on, if any.
        covariates: The names of the covariates whose groups are the cause of that doubt.
    """

    parts: tuple[str | Remedy, ...]
    kind: str
    items: tuple[str | int, ...]
    covariates: tuple[str, ...]

    def __new__(
        cls,
        *parts: str | Remedy,
        kind: str = "",
        items: Iterable[str | int] = (),
        covariates: Iterable[str] = (),
    ) -> "Message":
        flat: list[str | Remedy] = []
        items = tuple(items)
        covariates = tuple(covariates)
        for part in parts:
            if isinstance(part, Message):
                flat.extend(part.parts)
                kind = kind or part.kind
                items = items or part.items
                covariates = covariates or part.covariates
            else:
                flat.append(part)
        message = super().__new__(cls, _worded(flat, in_python))
        message.parts = tuple(flat)
        message.kind = kind
        message.items = items
        message.covariates = covariates
        return message

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        return tuple(part for part in self.parts if isinstance(part, Remedy))

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)


def joined(messages: Iterable[str], separator: str = " ") -> Message:
    """Like `str.join`, but the remedies are kept."""
    parts: list[str] = []
    for message in messages:
        if parts:
            parts.append(separator)
        parts.append(message)
    return Message(*parts)


# A run's messages may be made on workers, or read from a saved result. So they are worded only when
# they are shown, by whichever front end is showing them.
_wording: ContextVar[Wording] = ContextVar("wording", default=in_python)


@contextmanager
def worded_by(wording: Wording) -> Iterator[None]:
    """Within this block, `say` words remedies in a front end's own way."""
    token = _wording.set(wording)
    try:
        yield
    finally:
        _wording.reset(token)


def say(message: str) -> str:
    """The plain text to show to the user of the present front end."""
    return _worded(Message(message).parts, _wording.get())


def _worded(parts: Iterable[str | Remedy], wording: Wording) -> str:
    return "".join(wording(part) if isinstance(part, Remedy) else part for part in parts)
