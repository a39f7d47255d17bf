"""The options of a fit, as one frozen value that is checked once.

Every public call hands its keywords to `read_keywords`, which is the one place where `Options` are
made from what a user typed.
"""

import functools
import hashlib
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar, get_args

from ift_torch.advice import Message, Remedy
from ift_torch.argument_types import (
    Adjustment,
    AdjustmentAlias,
    Call,
    Kind,
    Missing,
    PaperKind,
    RemedyName,
    ScoreModel,
    Steps,
    Stopping,
)
from ift_torch.errors import InputError, listing, unknown_name

KINDS = get_args(Kind)
PAPER_KINDS = get_args(PaperKind)
MISSING = get_args(Missing)
STOPPING = get_args(Stopping)
ADJUSTMENTS = get_args(Adjustment)
STEPS = get_args(Steps)
SCORE_MODELS = get_args(ScoreModel)
REMEDIES = get_args(RemedyName)
OTHER_NAMES_FOR_BH = get_args(AdjustmentAlias)

USUAL_PERMUTATIONS = 1000
MOST_PERMUTATIONS = 10**9
# Under kind="both", the tests for crossing curves get this share of alpha.
CROSSING_SHARE = 0.2
# With `p_adjust` or kind="both", the default is this many times the fewest draws with which an item
# could pass.
SPARE_DRAWS = 5
# Under `until_decided`, a test that is still close after this many draws goes by its p-value.
DRAWS_FOR_A_CLOSE_TEST = 32_768
# If no draw reaches the statistic, it takes 7.6 / level draws to show that a test passes.
DRAWS_TO_DECIDE_A_LEVEL = 8
# An item's points are stored in one signed byte.
MOST_POINTS = 126

Scale = str | tuple[int, int] | dict[str, tuple[int, int]]
Name = str | int
Subscales = dict[str, tuple[Name, ...]]

P = ParamSpec("P")
T = TypeVar("T")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a value of the option `name` that is not among the choices."""
    for choice in choices:
        # Only text is compared with ==, which would take 1 for True and fail on an array.
        if value is choice or (isinstance(value, str) and value == choice):
            return
    known = ", ".join(map(repr, choices))
    raise InputError(f"{name}={value!r} is not known. Use one of: {known}.")


def check_whole(name: str, value: Any, least: int) -> int:
    """The value of the option `name` as a plain int, which must be `least` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(
            f"{name}={value!r} cannot be used. Give a whole number of at least {least}."
        )
    return int(value)


def check_number(name: str, value: Any) -> float:
    """The value of the option `name` as a plain, finite float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name}={value!r} cannot be used. Give a finite number.")
    return float(value)


def check_progress(progress: bool | str) -> None:
    check_choice("progress", progress, ("auto", True, False))


def checked_adjustment(p_adjust: Any) -> str | None:
    """Our name for the adjustment. R's and statsmodels' names are understood too."""
    name = p_adjust
    if isinstance(name, str):
        name = name.casefold()
        if name in OTHER_NAMES_FOR_BH:
            name = "bh"
    check_choice("p_adjust", name, (None, *ADJUSTMENTS))
    return name


def checked_scale(scale: Any) -> Scale:
    """The scale as "auto", as a pair of ints, or as such a pair for each named item."""
    if isinstance(scale, str) and scale == "auto":
        return scale
    if isinstance(scale, Mapping):
        return {str(item): _checked_range(ends) for item, ends in scale.items()}
    return _checked_range(scale)


def _checked_range(ends: Any) -> tuple[int, int]:
    try:
        low, high = ends
        are_whole = low == int(low) and high == int(high)
        is_range = not isinstance(ends, str) and are_whole and low < high
    except (TypeError, ValueError, OverflowError):
        is_range = False
    if not is_range:
        raise InputError(
            f"scale={ends!r} cannot be used. Give 'auto', the lowest and the highest value as two "
            "whole numbers, such as (1, 5), or a mapping from items to such pairs."
        )
    if high - low > MOST_POINTS:
        cause = f"scale={ends!r} spans more than {MOST_POINTS} points. "
        raise InputError(Message(cause, "Group the values with ", Remedy("recode"), "."))
    return int(low), int(high)


def _checked_names(what: str, names: Any) -> tuple[Name, ...]:
    """Some items' names, as plain text or whole numbers."""
    if isinstance(names, str | Mapping) or not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of items' names, such as ['q1', 'q2'].")
    # A table stands for its columns, and iterating over it gives their names.
    listed = list(names)
    if not listed:
        raise InputError(f"{what} has no items. Name some, or leave it out.")
    return tuple(int(name) if _is_whole(name) else str(name) for name in listed)


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _checked_subscales(subscales: Any) -> Subscales | None:
    if subscales is None:
        return None
    if not isinstance(subscales, Mapping) or not subscales:
        raise InputError(
            "subscales must map each subscale's name to its items, such as "
            "{'maths': ['m1', 'm2'], 'science': ['s1', 's2']}."
        )
    return {
        str(name): _checked_names(f"Subscale {str(name)!r}", items)
        for name, items in subscales.items()
    }


def _checked_reference(reference: Any) -> dict[str, str] | None:
    if reference is None:
        return None
    if not isinstance(reference, Mapping):
        raise InputError(
            "reference must map each covariate's name to its reference level, such as "
            "{'gender': 'male'}."
        )
    return {str(name): _level_text(level) for name, level in reference.items()}


def _level_text(level: object) -> str:
    """2 and 2.0 are one level, since gaps turn whole numbers into floats."""
    if isinstance(level, Real) and not isinstance(level, Integral) and float(level).is_integer():
        return str(int(float(level)))
    return str(level)


def _checked_thresholds(thresholds: Any) -> str | int:
    if not isinstance(thresholds, str):
        return check_whole("thresholds", thresholds, 1)
    if thresholds not in ("auto", "all"):
        raise InputError(
            f"thresholds={thresholds!r} is not known. Use 'auto', 'all' or a number of quantiles."
        )
    return thresholds


def _checked_switch(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name}={value!r} is not known. Use True or False.")
    return bool(value)


def _checked_limit(name: str, value: Any) -> int | None:
    return None if value is None else check_whole(name, value, 0)


def _conflict(*parts: str | Remedy) -> InputError:
    """The error for options that are each valid, but not together."""
    return InputError(Message(*parts, kind="option_conflict"))


def seed_for(seed: int, label: object) -> int:
    """The seed of one group or replication. It does not depend on which of them ran before."""
    digest = hashlib.sha256(f"{seed}:{label}".encode(errors="replace")).digest()
    return int.from_bytes(digest[:4])


@dataclass(frozen=True)
class Options:
    """Everything that decides a result, beside the data. `ift.fit` says what each option means.

    The defaults are those of `fit`. The fields are saved with a result, so they are part of the
    saved format.
    """

    kind: str = "udif"
    alpha: float = 0.05
    n_permutations: int | None = None
    seed: int = 0
    max_splits: int | None = None
    max_depth: int | None = None
    min_leaf: int = 1
    thresholds: str | int = "auto"
    missing: str = "skip"
    stopping: str = "global"
    purify: bool = False
    min_effect: float = 0.0
    scale: Scale = field(default="auto", hash=False)
    steps: str = "common"
    early_stop: bool = False
    p_adjust: str | None = None
    score_model: str = "sum"
    subscales: Subscales | None = field(default=None, hash=False)
    anchors: tuple[Name, ...] | None = None
    sequential: bool | None = None
    missing_group: bool = True
    until_decided: bool = False
    consequences: bool = False
    reference: dict[str, str] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        check_choice("missing", self.missing, MISSING)
        check_choice("stopping", self.stopping, STOPPING)
        check_choice("steps", self.steps, STEPS)
        check_choice("score_model", self.score_model, SCORE_MODELS)
        self._make_plain()
        self._check_ranges()
        self._check_combinations()

    def _make_plain(self) -> None:
        """Check the types, and turn NumPy's scalars into Python's so that they can be saved."""
        plain = {
            "alpha": check_number("alpha", self.alpha),
            "min_effect": check_number("min_effect", self.min_effect),
            "seed": check_whole("seed", self.seed, 0),
            "min_leaf": check_whole("min_leaf", self.min_leaf, 1),
            "n_permutations": _checked_limit("n_permutations", self.n_permutations),
            "max_splits": _checked_limit("max_splits", self.max_splits),
            "max_depth": _checked_limit("max_depth", self.max_depth),
            "thresholds": _checked_thresholds(self.thresholds),
            "purify": _checked_switch("purify", self.purify),
            "early_stop": _checked_switch("early_stop", self.early_stop),
            "missing_group": _checked_switch("missing_group", self.missing_group),
            "until_decided": _checked_switch("until_decided", self.until_decided),
            "consequences": _checked_switch("consequences", self.consequences),
            "reference": _checked_reference(self.reference),
            "scale": checked_scale(self.scale),
            "p_adjust": checked_adjustment(self.p_adjust),
            "subscales": _checked_subscales(self.subscales),
            "anchors": None if self.anchors is None else _checked_names("anchors", self.anchors),
        }
        if self.sequential is not None:
            plain["sequential"] = _checked_switch("sequential", self.sequential)
        for name, value in plain.items():
            # A frozen dataclass refuses plain assignment, even while it is being made.
            object.__setattr__(self, name, value)

    def _check_ranges(self) -> None:
        if self.n_draws > MOST_PERMUTATIONS:
            raise InputError(
                f"n_permutations={self.n_draws:,} is past the limit of {MOST_PERMUTATIONS:,}, and "
                "would run for days. Give fewer: a million already resolve p-values of 0.00001."
            )
        if not 0 < self.alpha < 1:
            raise InputError(
                f"alpha={self.alpha} is no level. Give a number between 0 and 1, such as 0.05."
            )
        if self.min_effect < 0:
            raise InputError(
                f"min_effect={self.min_effect} is negative. Give 0 or more, in ETS delta units."
            )

    def _check_combinations(self) -> None:
        if self.steps == "free" and self.kind != "udif":
            raise _conflict(
                "Free steps go with ",
                Remedy("kind", "udif"),
                " only. Use that, or ",
                Remedy("steps", "common"),
                f" for {self.kind!r}.",
            )
        if self.n_permutations != 0:
            return
        with_tests = Remedy("n_permutations", USUAL_PERMUTATIONS)
        if self.p_adjust:
            raise _conflict(
                "p_adjust needs tests. Use ", with_tests, ", or leave out the adjustment."
            )
        if self.max_splits is None and self.max_depth is None:
            raise _conflict(
                "With n_permutations=0 no test ends the growing. Set ",
                Remedy("max_splits"),
                " as well.",
            )
        if self.purify:
            raise _conflict(
                "Purification needs tests. Use ", with_tests, ", or ", Remedy("purify", False), "."
            )

    def check_matching(self, matching: object) -> None:
        """An outside score leaves no score to purify or to model."""
        if matching is None:
            return
        if self.score_model == "irt":
            raise _conflict(
                "score_model='irt' makes the matching score from the responses, so it cannot go "
                "with an outside one. Leave out matching, or keep it and use ",
                Remedy("score_model", "sum"),
                ".",
            )
        if self.anchors is not None:
            raise _conflict(
                "Anchors make the matching score, so they cannot go with an outside one. Leave out "
                "either anchors or matching."
            )
        if self.purify:
            raise _conflict(
                "An outside matching score cannot be purified. Use ",
                Remedy("purify", False),
                ", or leave out matching.",
            )

    @property
    def n_draws(self) -> int:
        """The permutations of each test. Under `until_decided`, the fewest of one that passes."""
        return USUAL_PERMUTATIONS if self.n_permutations is None else self.n_permutations

    @property
    def seeks_splits(self) -> bool:
        """With a limit of 0 on the splits or their depth, a fit is just the model without DIF."""
        return self.max_splits != 0 and self.max_depth != 0

    @property
    def tests_splits(self) -> bool:
        """Grades and verdicts need tests, and so a search for splits."""
        return self.seeks_splits and self.n_draws > 0

    def share_of_alpha(self, component: str) -> float:
        """What the tests of one component get, where a kind has two."""
        if self.kind == "both":
            return CROSSING_SHARE if component == "both" else 1 - CROSSING_SHARE
        return 0.5 if self.kind == "dif" else 1.0

    def level(self, component: str, n_covariates: int, n_leaves: int = 1) -> float:
        """The Bonferroni level of one test, in a leaf that `n_covariates` can split.

        Under "both", the `n_leaves` of the item that can still be split share alpha too.
        """
        n_tests = n_covariates * n_leaves if self.kind == "both" else n_covariates
        return self.alpha / n_tests * self.share_of_alpha(component)

    def least_to_test(self, *, is_crossing: bool) -> float:
        """The smallest effect with which a split is put to a test.

        Half of `min_effect` is enough, so that a split can lead on to an interaction. But a
        negligible crossing split would only take the root from a uniform one that matters.
        """
        return self.min_effect if is_crossing else self.min_effect / 2

    def lowest_level(self, n_covariates: int, n_items: int) -> float:
        """What a first split must reach to be flagged, if no other item is."""
        # No component has a smaller share than this one.
        level = self.level("both", max(n_covariates, 1))
        return level / max(n_items, 1) if self.p_adjust else level

    def most_draws(self, n_covariates: int, n_items: int) -> int:
        """The draws of a test that does not stop before its end, once the options are settled."""
        if not self.until_decided:
            return self.n_draws
        needed = DRAWS_TO_DECIDE_A_LEVEL / self.lowest_level(n_covariates, n_items)
        return max(DRAWS_FOR_A_CLOSE_TEST, 2 ** math.ceil(math.log2(needed)))

    def with_enough_draws(self, n_covariates: int, n_items: int) -> "Options":
        """The options with the draws settled, so that one item alone can pass.

        Nothing is left open in them, so a fit that is given them makes the very same draws.
        """
        if self.until_decided and self.n_permutations is None:
            return replace(self, sequential=False)
        level = self.lowest_level(n_covariates, n_items)
        # The smallest p-value is 1 / (draws + 1). The allowance keeps a rounding error in
        # 1 / level from asking for one draw more.
        needed = math.ceil(1 / level - 1e-9) - 1
        n_draws = self.n_draws
        if self.n_permutations is None and (self.p_adjust or self.kind == "both"):
            n_draws = max(n_draws, SPARE_DRAWS * needed)
        if 0 < n_draws < needed:
            who = "a split"
            if self.p_adjust:
                who = f"with p_adjust over {n_items} items, one item alone"
            message = Message(
                f"n_permutations={n_draws} is too few: no p-value can fall below "
                f"1/{n_draws + 1}, but {who} must reach the level {level:.3g}. Use ",
                Remedy("n_permutations", needed),
                " or more.",
                kind="too_few_draws",
            )
            raise InputError(message)
        # A number of draws that the user chose keeps the rule whose level is proved.
        sequential = self.sequential
        if sequential is None:
            sequential = bool(self.p_adjust) and self.n_permutations is None
        return replace(self, n_permutations=n_draws, sequential=sequential, until_decided=False)


@dataclass(frozen=True)
class Screening(Options):
    """The defaults of `screen`, where they differ from those of `fit`."""

    stopping: str = "item"
    purify: bool = True
    min_effect: float = 1.0
    min_leaf: int = 50
    max_depth: int | None = 3
    early_stop: bool = True


@dataclass(frozen=True)
class Reviewing(Screening):
    """The defaults of `review`, where they differ from those of `screen`."""

    kind: str = "both"
    score_model: str = "irt"
    until_decided: bool = True
    missing_group: bool = False
    consequences: bool = True


DEFAULTS_OF = {"fit": Options, "screen": Screening, "review": Reviewing}


@dataclass(frozen=True, eq=False)
class OtherKeywords:
    """The keywords of `fit` that are no `Options`: further data, and how the work is run."""

    matching: Any = None
    clusters: Any = None
    weights: Any = None
    replicates: Any = None
    device: Any = "auto"
    progress: bool | str = "auto"
    memory_budget: int | None = None

    def per_person(self) -> dict[str, Any]:
        """Those that hold a value for each person, by name."""
        return {
            "matching": self.matching,
            "clusters": self.clusters,
            "weights": self.weights,
            "replicates": self.replicates,
        }


OPTION_NAMES = tuple(option.name for option in fields(Options))
OTHER_NAMES = tuple(keyword.name for keyword in fields(OtherKeywords))
FIT_KEYWORDS = OPTION_NAMES + OTHER_NAMES


class UnknownKeywordError(InputError, TypeError):
    """A keyword that the call does not take. It is a `TypeError` too, as Python's own would be."""


def read_keywords(
    keywords: Mapping[str, Any], *, call: Call = "fit", skip: Collection[str] = ()
) -> tuple[Options, OtherKeywords]:
    """Turn keywords of `fit` into checked `Options` and the rest.

    Args:
        keywords: Any of the keywords of `fit`, by name. Those left out take their defaults.
        call: Whose defaults those are.
        skip: Further names that `keywords` may hold, and that the caller deals with itself.

    Raises:
        InputError: If a name is unknown, or a value cannot be used.
    """
    _check_names(keywords, [*skip, *FIT_KEYWORDS])
    others = OtherKeywords(**{name: keywords[name] for name in OTHER_NAMES if name in keywords})
    chosen = {
        name: keywords[name] for name in OPTION_NAMES if name in keywords and name not in skip
    }
    if call != "fit" and chosen.get("purify") is None:
        chosen["purify"] = others.matching is None and chosen.get("anchors") is None
    # A default gives way to a choice that it cannot go with.
    if others.matching is not None:
        chosen.setdefault("score_model", "sum")
    if isinstance(chosen.get("steps"), str) and chosen["steps"] == "free":
        chosen.setdefault("kind", "udif")
    options = Options(**asdict(DEFAULTS_OF[call]()) | chosen)
    options.check_matching(others.matching)
    check_progress(others.progress)
    return options, others


def checks_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a public function answer a mistyped keyword with the nearest one that it takes."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        _check_names(keywords, known, function.__name__)
        return function(*arguments, **keywords)

    # `wraps` does not carry the defaults over, and a program may read them.
    checked.__kwdefaults__ = function.__kwdefaults__  # type: ignore[attr-defined]
    return checked


def _check_names(names: Iterable[str], known: Sequence[str], call: str = "This call") -> None:
    for name in names:
        if name in known:
            continue
        if name == "kind":
            text = f"{call} runs all three kinds. Leave out kind."
        elif name in FIT_KEYWORDS:
            # It is spelt right, so the nearest name would be a different option altogether.
            choices = listing(known, len(known))
            text = f"{call} has no option {name!r}, though fit has. Choose from: {choices}."
        else:
            text = unknown_name("option", name, known).message
        raise UnknownKeywordError(Message(text, kind="unknown_keyword"))
