"""Errors, warnings and notes whose remedy is data, so that each front end words it in its own terms.

    Message("If it means missing, use ", Remedy("missing_codes", [9]), ".")

reads "use ift.score_items(responses, missing_codes=[9])" in Python, and "use --missing-codes 9" on
the command line. The layers below the front ends never spell out a flag or a call themselves.
"""

from collections.abc import Callable, Iterable, Iterator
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
        option: Its name in Python, such as "missing_codes".
        value: Plain numbers and text, or lists and mappings of them. Columns are given by name.
            None if only the user can know the value.
    """

    option: str
    value: Any = field(default=None, hash=False)


Wording = Callable[[Remedy], str]


def in_python(remedy: Remedy) -> str:
    """The remedy as a Python user would type it."""
    option = remedy.option
    value = remedy.value
    keyword = f"{option}={'...' if value is None else repr(value)}"
    if option in SCORING_OPTIONS:
        return f"ift.score_items(responses, {keyword})"
    if option in READING_OPTIONS:
        return f"ift.read_table(path, {keyword})"
    if option in COLUMN_OPTIONS:
        return f"{option}={_columns(value)}"
    if option in ("fay", "replicate_factor"):
        return f"ift.Replicates(columns, {keyword.removeprefix('replicate_')})"
    if option == "by":
        return f"ift.screen_groups(..., by={_columns(value)})"
    if option == "nominal":
        return f"{_columns(value)}.astype('category')"
    if option == "items":
        return f"responses[{'[...]' if value is None else repr(value)}]"
    if option == "exclude":
        return f"responses.drop(columns={'[...]' if value is None else repr(value)})"
    return keyword


def _columns(names: Any) -> str:
    if names is None:
        return "table[...]"
    if isinstance(names, list) and len(names) == 1:
        return f"table[{names[0]!r}]"
    return f"table[{names!r}]"


class Message(str):
    """A sentence or two of text and remedies. As a string it is worded for Python.

    Join messages with `Message(first, " ", second)` or with `+`. An f-string would keep the
    Python wording, and lose the remedies.

    Attributes:
        parts: The text and the remedies, in order.
        kind: What it is about, for code that treats some messages apart. Empty for most.
        items: The names of the items that it casts doubt on, if any.
    """

    parts: tuple[str | Remedy, ...]
    kind: str
    items: tuple[str | int, ...]

    def __new__(
        cls, *parts: str | Remedy, kind: str = "", items: Iterable[str | int] = ()
    ) -> "Message":
        flat: list[str | Remedy] = []
        items = tuple(items)
        for part in parts:
            if isinstance(part, Message):
                flat.extend(part.parts)
                kind = kind or part.kind
                items = items or part.items
            else:
                flat.append(part)
        message = super().__new__(cls, _worded(flat, in_python))
        message.parts = tuple(flat)
        message.kind = kind
        message.items = items
        return message

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        return tuple(part for part in self.parts if isinstance(part, Remedy))

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)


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
