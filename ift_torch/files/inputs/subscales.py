"""The subscales and the anchors that the user listed, by the names of the scored items."""

from typing import Any

from ift_torch.errors import InputError
from ift_torch.files.inputs.choices import InputChoices
from ift_torch.files.selection import select_columns


def score_arguments(choices: InputChoices, header: list[str], items: list[str]) -> dict[str, Any]:
    """`subscales` and `anchors` as an analysis takes them, where they were given."""
    arguments: dict[str, Any] = {}
    if choices.subscales:
        # Scoring can make items that the file has no column for, as when it splits a string.
        known = list(dict.fromkeys([*header, *items]))
        arguments["subscales"] = {
            name: _items_of(name, spec, known, set(items)) for name, spec in choices.subscales
        }
    if choices.anchors:
        arguments["anchors"] = select_columns(choices.anchors, items)
    return arguments


def _items_of(subscale: str, spec: str, known: list[str], items: set[str]) -> list[str]:
    """A list may catch columns that were excluded or are no items. Those are passed over."""
    chosen = [name for name in select_columns(spec, known) if name in items]
    if not chosen:
        raise InputError(f"Subscale {subscale!r} has no item: {spec!r} names other columns only.")
    return chosen
