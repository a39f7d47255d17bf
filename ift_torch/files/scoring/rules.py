"""Keys, recodings and lists of codes, from the forms in which people give them."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ift_torch.advice import Message, Remedy
from ift_torch.data.covariates import label_of
from ift_torch.data.responses import response_value
from ift_torch.errors import InputError, counted, listing, unknown_name

Code = float | str  # a response or its label, in the one form in which they are compared
FIRST_ROW = "first-row"  # as a key: the table's first row holds the right answers
_EXAMPLE = "Write it as '10:19=1,20:29=2,70:79=0', with whole numbers or NA as the points."


@dataclass(frozen=True)
class ScoringChoices:
    """How the user wants responses to be scored. `score_items` describes the fields."""

    key: Any = None
    recode: Any = None
    wrong_codes: Any = None
    missing_codes: Any = None
    reverse: Any = None

    @property
    def special_codes(self) -> set[Code]:
        """The codes that mean wrong or missing, less 0 and 1, which are values in most columns."""
        return (code_set(self.wrong_codes) | code_set(self.missing_codes)) - {0.0, 1.0}


def as_code(value: Any) -> Code:
    """A number, or text without its case and its spare blanks."""
    code = response_value(value)
    if not isinstance(code, str):
        return code
    text = " ".join(code.casefold().split())
    # The missing value that Stata's users write as .a is stored as a.
    return re.sub(r"^\.(?=[a-z_]$)", "", text)


def code_set(codes: Any) -> set[Code]:
    """From text with commas, a list, a single code or None."""
    if codes is None:
        return set()
    if isinstance(codes, str):
        codes = codes.split(",")
    elif not isinstance(codes, Iterable):
        codes = [codes]
    return {code for code in map(as_code, codes) if not pd.isna(code)}


@dataclass
class Recoding:
    """The points for single codes and for ranges of them. NaN points mean missing."""

    exact: dict[Code, float] = field(default_factory=dict)
    ranges: list[tuple[float, float, float]] = field(default_factory=list)  # low, high, points

    def points(self, *names: Code) -> float | None:
        """For a response known by any of `names`, such as its code and its label."""
        for name in names:
            if name in self.exact:
                return self.exact[name]
        for low, high, points in self.ranges:
            if _holds_any(low, high, names):
                return points
        return None

    def unmatched(self, names: Collection[Code]) -> list[str]:
        """The rules that apply to no response known by any of `names`."""
        rules = [label_of(code) for code in self.exact if code not in names]
        for low, high, _ in self.ranges:
            if not _holds_any(low, high, names):
                rules.append(f"{low:g}:{high:g}")
        return rules

    def add(self, old: Any, points: float) -> None:
        """Add the rule for a code or a range, unless it contradicts an earlier one."""
        ends = _range_ends(old)
        if ends is None:
            code = as_code(old)
            is_faulty = code in self.exact and _differ(self.exact[code], points)
            self.exact[code] = points
        else:
            first, last = ends
            is_faulty = first > last or any(
                low <= last and first <= high and _differ(earlier, points)
                for low, high, earlier in self.ranges
            )
            self.ranges.append((first, last, points))
        if is_faulty:
            raise InputError(
                f"In the recoding, {old!r} runs backwards or gets two different points. {_EXAMPLE}"
            )


def _holds_any(low: float, high: float, codes: Iterable[Code]) -> bool:
    return any(not isinstance(code, str) and low <= code <= high for code in codes)


def _differ(first: float, second: float) -> bool:
    return first != second and not (math.isnan(first) and math.isnan(second))


def _range_ends(old: Any) -> tuple[float, float] | None:
    """The lowest and highest code of range(10, 20), (10, 19) or "10:19". None for a single code."""
    if isinstance(old, range):
        return old.start, old.stop - 1
    is_pair = isinstance(old, tuple) and len(old) == 2
    if is_pair and all(isinstance(end, int | float) for end in old):
        return old[0], old[1]
    match = re.fullmatch(r"(-?[\d.]+)\s*:\s*(-?[\d.]+)", old) if isinstance(old, str) else None
    return (float(match[1]), float(match[2])) if match else None


def recodings(recode: Any, items: Sequence[Any]) -> dict[Any, Recoding]:
    """The recoding of each item that has one. `recode` is one for all, or a mapping from items."""
    if recode is None:
        return {}
    if not _is_by_item(recode):
        return dict.fromkeys(items, _recoding(recode))
    by_name = {str(item): item for item in items}
    for name in recode:
        if str(name) not in by_name:
            raise unknown_name("item", name, by_name)
    return {by_name[str(name)]: _recoding(given) for name, given in recode.items()}


def _is_by_item(recode: Any) -> bool:
    if not isinstance(recode, Mapping) or not recode:
        return False
    return all(isinstance(value, Mapping | str) for value in recode.values())


def _recoding(given: Any) -> Recoding:
    recoding = Recoding()
    for old, new in _rule_pairs(given):
        points = response_value(new)
        if isinstance(points, str) or not (math.isnan(points) or points % 1 == 0):
            raise InputError(f"The recoding gives {old!r} the points {new!r}. {_EXAMPLE}")
        if _is_list_of_numbers(old):
            raise InputError(
                f"The recoding lists {old!r} before one =. "
                "Give each code or range its own, as in '7=0,8=0'."
            )
        recoding.add(old, points)
    return recoding


def _rule_pairs(given: Any) -> list[tuple[Any, Any]]:
    """Each code or range with its points, as they were written."""
    if isinstance(given, Mapping):
        return list(given.items())
    if not isinstance(given, str):
        raise InputError(
            f"The recoding {given!r} cannot be used. "
            f"Give a mapping from codes to points. Or: {_EXAMPLE}"
        )
    # A comma ends a rule only after its points, so that an answer may hold one.
    pairs = re.findall(r"\s*(.+?)\s*=\s*([^,=]*?)\s*(?:,|$)", given)
    last_rule = given.rstrip(", ").rpartition(",")[2]
    if not pairs or given.count("=") != len(pairs) or "=" not in last_rule:
        raise InputError(f"The recoding {given!r} cannot be read. {_EXAMPLE}")
    return pairs


def _is_list_of_numbers(old: Any) -> bool:
    """Such as "70,79". With one digit on either side, as in "0,5", the comma is a decimal one."""
    if not isinstance(old, str) or re.fullmatch(r"\d,\d", old):
        return False
    return bool(re.fullmatch(r"[-\d., ]+,[-\d., ]+", old))


def answer_key(key: Any, items: Sequence[Any]) -> dict[Any, set[Code]]:
    """The right answers of each item that has any. Several are written "A|C", and none "-"."""
    if key is None:
        return {}
    listed = listed_answers(key, items)
    answers = _answers_by_name(key, items) if listed is None else _answers_in_order(listed, items)
    right = {}
    for item, answer in answers.items():
        codes = code_set(answer.split("|") if isinstance(answer, str) else answer)
        if codes - {"-"}:
            right[item] = codes
    return right


def listed_answers(key: Any, items: Sequence[Any]) -> list[Any] | None:
    """The answers of a key that goes by the items' order. None if it goes by their names."""
    if key is None or isinstance(key, Mapping):
        return None
    if isinstance(key, str):
        return key.split(",") if "," in key else list("".join(key.split()))
    if isinstance(key, pd.DataFrame) and key.shape[1] == 2:
        return listed_answers(_as_series(key), items)
    if isinstance(key, pd.Series):
        # Row numbers name no items, unless the items go by numbers too.
        has_row_numbers = key.index.dtype.kind == "i" and isinstance(items[0], str)
        return list(key) if has_row_numbers else None
    return list(key)


def _as_series(key: pd.DataFrame) -> pd.Series:
    return key.set_index(key.columns[0]).iloc[:, 0]


def _answers_in_order(answers: list[Any], items: Sequence[Any]) -> dict[Any, Any]:
    if len(answers) != len(items):
        raise InputError(
            Message(
                f"The key has {counted(len(answers), 'answer')}, but there are {len(items)} items "
                f"({items[0]} to {items[-1]}). Give one answer per item, or choose the items with ",
                Remedy("items"),
                ".",
            )
        )
    return dict(zip(items, answers, strict=True))


def _answers_by_name(key: Any, items: Sequence[Any]) -> dict[Any, Any]:
    if isinstance(key, pd.DataFrame):
        key = _as_series(key)
    if isinstance(key, pd.Series) and key.index.has_duplicates:
        repeated = listing(key.index[key.index.duplicated()])
        raise InputError(f"The key lists {repeated} twice. Write several answers as A|C.")
    by_name = {str(item): item for item in items}
    by_folded_name = {str(item).casefold(): item for item in items}
    answers = {}
    for name, answer in key.items():
        item = by_name.get(str(name), by_folded_name.get(str(name).casefold()))
        if item is None:
            raise unknown_name("item", name, items)
        answers[item] = answer
    return answers
