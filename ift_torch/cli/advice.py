"""Remedies as they are typed on the command line."""

import shlex
from collections.abc import Mapping
from typing import Any

from ift_torch.advice import Remedy


def on_command_line(remedy: Remedy) -> str:
    """The flag and its value, quoted so that they can be pasted into a shell."""
    name = remedy.option.replace("_", "-")
    if remedy.value is None or remedy.value is True:
        return f"--{name}"
    if remedy.value is False:
        return f"--no-{name}"
    text = _scale(remedy.value) if remedy.option == "scale" else _plain(remedy.value)
    return f"--{name} {shlex.quote(text)}"


def _plain(value: Any) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{_plain(key)}={_plain(entry)}" for key, entry in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(_plain, value))
    if isinstance(value, float):
        return f"{value:.15g}"
    return str(value)


def _scale(scale: Any) -> str:
    if isinstance(scale, Mapping):
        return ",".join(f"{item}={_scale(ends)}" for item, ends in scale.items())
    lowest, highest = scale
    return f"{lowest}:{highest}"
