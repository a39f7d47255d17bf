"""Notes and warnings as they are saved: with their kind, their items and their remedies."""

import ast
from typing import Any

import msgspec

from ift_torch.advice import Message, Remedy, in_python


class SavedRemedy(msgspec.Struct):
    """The value is a Python literal, since JSON would lose tuples and keys that are numbers."""

    option: str
    value: str


class SavedMessage(msgspec.Struct):
    """The `text` is for other programs to read. A message is rebuilt from its `parts`."""

    text: str
    kind: str
    items: list[int | str]
    parts: list[str | SavedRemedy]
    covariates: list[str] = []  # Before format 5, messages had none.


def saved_message(text: str) -> dict[str, Any]:
    """A note or a warning as plain values for JSON."""
    message = Message(text)
    parts = [_saved_part(part) for part in message.parts]
    saved = SavedMessage(
        _plain(message), message.kind, list(message.items), parts, list(message.covariates)
    )
    return msgspec.to_builtins(saved)


def loaded_message(content: Any) -> Message:
    """The message that `saved_message` was given."""
    saved = msgspec.convert(content, SavedMessage)
    parts = [_loaded_part(part) for part in saved.parts]
    return Message(*parts, kind=saved.kind, items=saved.items, covariates=saved.covariates)


def _saved_part(part: str | Remedy) -> str | SavedRemedy:
    if isinstance(part, str):
        return _plain(part)
    literal = repr(part.value)
    try:
        ast.literal_eval(literal)
    except (ValueError, SyntaxError):
        # A value such as infinity has no literal. The advice is then kept as words.
        return in_python(part)
    return SavedRemedy(part.option, literal)


def _loaded_part(part: str | SavedRemedy) -> str | Remedy:
    if isinstance(part, str):
        return part
    return Remedy(part.option, ast.literal_eval(part.value))


def _plain(text: str) -> str:
    """msgspec writes no subclass of `str`."""
    return str.__str__(text)
