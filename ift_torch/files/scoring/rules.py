"""Keys, recodings and lists of codes, from the forms in which people give them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from ift_torch.data.covariates import label_of
from ift_torch.data.responses import response_value
from ift_torch.errors import InputError, counted, listing, unknown_name

Code = float | str


def as_code(value: Any) -> Code:
    """A number, or text without its case. Stata's missing value .a is stored as a."""
    code = response_value(value)
    return (
        re.sub(r"^\.(?=[a-z_]$)", "", " ".join(code.casefold().split()))
        if isinstance(code, str)
        else code
    )


def code_set(codes: Any) -> set[Code]:
    if isinstance(codes, str):
        codes = codes.split(",")
    elif not isinstance(codes, Iterable):
        codes = () if codes is None else [codes]
    return {code for code in map(as_code, codes) if not pd.isna(code)}


class Recoding(NamedTuple):
    exact: dict[Code, float]
    ranges: list[tuple[float, float, float]]  # lowest, highest, points

    def unmatched(self, names: set[Code]) -> list[str]:
        """The rules that apply to no cell known by any of `names`."""
        numbers = [name for name in names if not isinstance(name, str)]
        empty = [
            f"{low:g}:{high:g}"
            for low, high, _ in self.ranges
            if not any(low <= each <= high for each in numbers)
        ]
        return [label_of(code) for code in self.exact if code not in names] + empty

    def points(self, *names: Code) -> float | None:
        """For a cell known by any of `names`, such as its code and its label."""
        for name in names:
            if name in self.exact:
                return self.exact[name]
        numbers = [name for name in names if not isinstance(name, str)]
        return next(
            (
                points
                for low, high, points in self.ranges
                for each in numbers
                if low <= each <= high
            ),
            None,
        )


def recodings(recode: Any, items: Sequence[Any]) -> dict[Any, Recoding]:
    """For each item that has one. `recode` is one recoding for all, or a mapping from items to theirs."""
    if recode is None:
        return {}
    by_name = {str(item): item for item in items}
    if (
        isinstance(recode, Mapping)
        and recode
        and all(isinstance(each, Mapping | str) for each in recode.values())
    ):
        for name in (name for name in recode if str(name) not in by_name):
            raise unknown_name("item", name, by_name)
        return {by_name[str(name)]: _recoding(each) for name, each in recode.items()}
    return dict.fromkeys(items, _recoding(recode))


def _recoding(given: Any) -> Recoding:
    example = "Write it as '10:19=1,20:29=2,70:79=0', with whole numbers or NA as the points."
    if isinstance(given, str):
        # A comma ends a rule only after its points, so that an answer may hold one.
        pairs = re.findall(r"\s*(.+?)\s*=\s*([^,=]*?)\s*(?:,|$)", given)
        if (
            not pairs
            or given.count("=") != len(pairs)
            or "=" not in given.rstrip(", ").rpartition(",")[2]
        ):
            raise InputError(f"The recoding {given!r} cannot be read. {example}")
    elif isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        raise InputError(
            f"recode={given!r} cannot be used. Give a mapping from codes to points. Or: {example}"
        )
    recoding = Recoding({}, [])
    for old, new in pairs:
        points = response_value(new)
        if isinstance(points, str) or not (math.isnan(points) or points % 1 == 0):
            raise InputError(f"The recoding gives {old!r} the points {new!r}. {example}")
        if (
            isinstance(old, str)
            and re.fullmatch(r"[-\d., ]+,[-\d., ]+", old)
            and not re.fullmatch(r"\d,\d", old)
        ):
            raise InputError(
                f"The recoding lists {old!r} before one =. Give each code or range its own, as in '7=0,8=0'."
            )
        ends = _ends(old)
        if ends is None:
            clashes = recoding.exact.setdefault(as_code(old), points) not in (points,)
        else:
            clashes = any(
                low <= ends[1] and ends[0] <= high and other != points
                for low, high, other in recoding.ranges
            )
            recoding.ranges.append((*ends, points))
        if clashes or (ends and ends[0] > ends[1]):
            raise InputError(
                f"In the recoding, {old!r} runs backwards or gets two different points. {example}"
            )
    return recoding


def _ends(old: Any) -> tuple[float, float] | None:
    if isinstance(old, range):
        return old.start, old.stop - 1
    if (
        isinstance(old, tuple)
        and len(old) == 2
        and all(isinstance(end, int | float) for end in old)
    ):
        return old
    match = re.fullmatch(r"(-?[\d.]+)\s*:\s*(-?[\d.]+)", old) if isinstance(old, str) else None
    return (float(match[1]), float(match[2])) if match else None


def answer_key(key: Any, items: Sequence[Any]) -> dict[Any, set[Code]]:
    """The right answers of each item that has any. Several are written as "A|C", and none as "-"."""
    if key is None:
        return {}
    if isinstance(key, pd.DataFrame) and key.shape[1] == 2:
        key = key.set_index(key.columns[0]).iloc[:, 0]
    if isinstance(key, pd.Series) and not (
        key.index.dtype.kind == "i" and isinstance(items[0], str)
    ):
        if key.index.has_duplicates:
            raise InputError(
                f"The key lists {listing(key.index[key.index.duplicated()])} twice. Write several answers as A|C."
            )
        key = key.to_dict()
    if isinstance(key, Mapping):
        by_name = {str(item).casefold(): item for item in items} | {
            str(item): item for item in items
        }
        found = {name: by_name.get(str(name), by_name.get(str(name).casefold())) for name in key}
        for name in (name for name, item in found.items() if item is None):
            raise unknown_name("item", name, items)
        answers = {found[name]: answer for name, answer in key.items()}
    else:
        given = _listed(key) if isinstance(key, str) else list(key)
        if len(given) != len(items):
            raise InputError(
                f"The key has {counted(len(given), 'answer')}, but there are {len(items)} items ({items[0]} to "
                f"{items[-1]}). Give one answer per item, or name the items with --items."
            )
        answers = dict(zip(items, given, strict=True))
    codes = {
        item: code_set(answer.split("|") if isinstance(answer, str) else answer)
        for item, answer in answers.items()
    }
    return {item: right for item, right in codes.items() if right - {"-"}}


def _listed(key: str) -> list[str]:
    return key.split(",") if "," in key else list("".join(key.split()))
