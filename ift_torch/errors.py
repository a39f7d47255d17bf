"""The error and the warning that the package raises, and helpers to word them."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Iterable, Sequence
from types import ModuleType

from ift_torch.advice import Message, Remedy


class _Advised(Exception):
    """An exception whose message keeps its remedies as data."""

    @property
    def message(self) -> Message:
        text = self.args[0] if self.args else ""
        return Message(text if isinstance(text, str) else str(text))

    @property
    def remedies(self) -> tuple[Remedy, ...]:
        """Each has the `option` that the message advises, and its `value` if that is known."""
        return self.message.remedies


class InputError(_Advised, ValueError):
    """The data or an option cannot be used. The message names the cause and the remedy.

    Attributes:
        remedies: What the message advises, as data. Each has an `option`, and its `value` if that
            is known.

    Examples:
        >>> try:
        ...     ift.score_items({"q1": [0, 1, 9], "q2": [1, 0, 1]})
        ... except ift.InputError as error:
        ...     print(error.remedies[0])
        Remedy(option='missing_codes', value=[9])
    """


class IftWarning(_Advised, UserWarning):
    """The run went on, but something was guessed, left out or is less than reliable.

    Attributes:
        remedies: As for `InputError`.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=ift.IftWarning):
        ...     points = ift.score_items({"q1": [0, 1], "q2": [1, 0]}, missing_codes=[9])
    """


def warn(messages: Iterable[str]) -> None:
    """Issue the warnings at the line that called the public function."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").startswith("ift_torch."):
        frame = frame.f_back
        level += 1
    for message in messages:
        warnings.warn(IftWarning(message), stacklevel=level)


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch and the GPU's libraries each have their own words for it."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    signs = (
        "can't allocate memory",
        "not enough memory",
        "out of memory",
        "ALLOC_FAILED",
        "BLAS_STATUS_NOT_INITIALIZED",  # cuBLAS found no room for its own workspace
        "bad_alloc",
    )
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)


def listing(names: Iterable[object], most: int = 8) -> str:
    """The names with commas between them. Of a long list, only the first are shown."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(number: int, noun: str) -> str:
    """Such as "1 item" or "1,200 persons"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def unknown_name(what: str, name: object, known: Iterable[object]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest match."""
    texts = [str(candidate) for candidate in known]
    folded = {text.casefold(): text for text in texts}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[nearest[0]]!r}? " if nearest else ""
    return InputError(f"There is no {what} {name!r}. {hint}Choose from: {listing(texts, 12)}.")


def position_of(wanted: str, names: Sequence[str]) -> int | None:
    """Where a name is among some. Case and outer spaces count only if they tell two apart."""
    if wanted in names:
        return names.index(wanted)
    folded = wanted.strip().casefold()
    alike = [position for position, name in enumerate(names) if name.strip().casefold() == folded]
    return alike[0] if len(alike) == 1 else None


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or tell the user which `extra` installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}. Install it with: "
            f"pip install 'ift-torch[{extra}]' (in a clone: pip install '.[{extra}]')."
        ) from error
