"""Remedies as they are typed on the command line."""

import shlex
from collections.abc import Mapping
from typing import Any

from ift_torch.advice import Remedy


def on_command_line(remedy: Remedy) -> str:
    """The flag and its value, quoted so that they can be pasted into a shell."""
    remedy = _for_whole_file(remedy)
    if remedy.option == "subscales":
        return _subscales(remedy.value)
    if remedy.option == "pool" and remedy.value is not None:
        return f"--pool {shlex.quote(f'{remedy.value}:NAME=LEVEL,LEVEL')}"
    name = remedy.option.replace("_", "-")
    if remedy.value is None or remedy.value is True:
        return f"--{name}"
    if remedy.value is False:
        return f"--no-{name}"
    text = _scale(remedy.value) if remedy.option == "scale" else _plain(remedy.value)
    return f"--{name} {shlex.quote(text)}"


def _for_whole_file(remedy: Remedy) -> Remedy:
    """Where Python mends one covariate or an index, the command line has a flag for all columns."""
    if remedy.option.startswith("covariate_"):
        (setting,) = remedy.value.values()
        return Remedy(remedy.option.removeprefix("covariate_"), setting)
    if remedy.option == "index_as_clusters":
        return Remedy("clusters")
    return remedy


def _subscales(subscales: Mapping[str, list[str]] | None) -> str:
    if subscales is None:
        return "--subscale NAME=ITEMS, once for each"
    pairs = [f"{name}={_plain(items)}" for name, items in subscales.items()]
    return " ".join(f"--subscale {shlex.quote(pair)}" for pair in pairs)


def _plain(value: Any) -> str:
    """A list as 8,9 and a mapping as 1=1,2=0."""
    if isinstance(value, Mapping):
        return ",".join(f"{_plain(key)}={_plain(entry)}" for key, entry in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(_plain, value))
    if isinstance(value, float):
        return f"{value:.15g}"
    return str(value)


def _scale(scale: Any) -> str:
    """One range as 1:5, and the ranges of single items as q1=0:1,essay=0:10."""
    if isinstance(scale, Mapping):
        return ",".join(f"{item}={_scale(ends)}" for item, ends in scale.items())
    lowest, highest = scale
    return f"{lowest}:{highest}"
