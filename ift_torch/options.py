"""The options of a fit, as one frozen value that is checked once."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any

from ift_torch.errors import InputError

KINDS = ("udif", "dif", "nudif")
MISSING = ("skip", "wrong", "drop")
STOPPING = ("global", "item")
ADJUSTMENTS = ("holm", "bh")
STEPS = ("common", "free")
SCORE_MODELS = ("sum", "irt")
USUAL_PERMUTATIONS, MOST_PERMUTATIONS = 1000, 10**9
SPARE_DRAWS = 5  # times the fewest that an adjusted p-value needs
MOST_POINTS = 126

Scale = str | tuple[int, int] | dict[str, tuple[int, int]]


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(
        value is choice or (isinstance(value, str) and value == choice) for choice in choices
    ):
        raise InputError(
            f"{name}={value!r} is not known. Use one of: {', '.join(map(repr, choices))}."
        )


def check_whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(
            f"{name}={value!r} cannot be used. Give a whole number of at least {least}."
        )
    return int(value)


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name}={value!r} cannot be used. Give a finite number.")
    return float(value)


def checked_adjustment(p_adjust: Any) -> str | None:
    name = p_adjust.casefold() if isinstance(p_adjust, str) else p_adjust
    name = (
        "bh" if isinstance(name, str) and name in ("fdr_bh", "fdr", "benjamini-hochberg") else name
    )
    check_choice("p_adjust", name, (None, *ADJUSTMENTS))
    return name


def checked_scale(scale: Any) -> Scale:
    if isinstance(scale, str) and scale == "auto":
        return scale
    if isinstance(scale, Mapping):
        return {str(item): _checked_range(ends) for item, ends in scale.items()}
    return _checked_range(scale)


def _checked_range(ends: Any) -> tuple[int, int]:
    try:
        low, high = ends
        is_range = (
            not isinstance(ends, str) and low == int(low) and high == int(high) and low < high
        )
    except (TypeError, ValueError, OverflowError):
        is_range = False
    if not is_range:
        raise InputError(
            f"scale={ends!r} cannot be used. Give 'auto', the lowest and the highest value as two whole numbers, "
            "such as (1, 5), or a mapping from items to such pairs."
        )
    if high - low > MOST_POINTS:
        raise InputError(
            f"scale={ends!r} spans more than {MOST_POINTS} points. Group the values with --recode."
        )
    return int(low), int(high)


def seed_for(seed: int, label: object) -> int:
    """The seed of one group or replication. It depends on nothing else, such as which of them ran before."""
    return int.from_bytes(hashlib.sha256(f"{seed}:{label}".encode(errors="replace")).digest()[:4])


@dataclass(frozen=True)
class Options:
    """Everything that decides a result, beside the data. `ift.fit` says what each option means."""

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

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        check_choice("missing", self.missing, MISSING)
        check_choice("stopping", self.stopping, STOPPING)
        check_choice("steps", self.steps, STEPS)
        check_choice("score_model", self.score_model, SCORE_MODELS)
        self._make_plain()
        if self.steps == "free" and self.kind != "udif":
            raise InputError(
                f"steps='free' goes with kind='udif' only. Use that, or steps='common' for {self.kind!r}."
            )
        if self.n_draws > MOST_PERMUTATIONS:
            raise InputError(
                f"n_permutations={self.n_draws:,} is past the limit of {MOST_PERMUTATIONS:,}, and would run for days. "
                "Give fewer: a million already resolve p-values of 0.00001."
            )
        if self.n_permutations == 0 and self.p_adjust:
            raise InputError(
                "p_adjust needs tests. Raise n_permutations above 0, or leave out p_adjust."
            )
        if not 0 < self.alpha < 1:
            raise InputError(
                f"alpha={self.alpha} is no level. Give a number between 0 and 1, such as 0.05."
            )
        if self.min_effect < 0:
            raise InputError(
                f"min_effect={self.min_effect} is negative. Give 0 or more, in ETS delta units."
            )
        if self.n_permutations == 0 and self.max_splits is None and self.max_depth is None:
            raise InputError(
                "With n_permutations=0 no test ends the growing. Set max_splits as well."
            )
        if self.n_permutations == 0 and self.purify:
            raise InputError(
                "Purification needs tests. Raise n_permutations above 0, or set purify=False."
            )

    def _make_plain(self) -> None:
        """Check the numbers, and turn NumPy's scalars into Python's so that they can be saved."""
        plain: dict[str, object] = {
            name: check_number(name, getattr(self, name)) for name in ("alpha", "min_effect")
        }
        for name, least in (("seed", 0), ("min_leaf", 1)):
            plain[name] = check_whole(name, getattr(self, name), least)
        for name in ("n_permutations", "max_splits", "max_depth"):
            if getattr(self, name) is not None:
                plain[name] = check_whole(name, getattr(self, name), 0)
        if not isinstance(self.thresholds, str):
            plain["thresholds"] = check_whole("thresholds", self.thresholds, 1)
        elif self.thresholds not in ("auto", "all"):
            raise InputError(
                f"thresholds={self.thresholds!r} is not known. Use 'auto', 'all' or a number of quantiles."
            )
        for name in ("purify", "early_stop"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name}={getattr(self, name)!r} is not known. Use True or False.")
            plain[name] = bool(getattr(self, name))
        plain |= {"scale": checked_scale(self.scale), "p_adjust": checked_adjustment(self.p_adjust)}
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @property
    def n_draws(self) -> int:
        return USUAL_PERMUTATIONS if self.n_permutations is None else self.n_permutations

    def check_matching(self, matching: object) -> None:
        """An outside score leaves no score to purify or to model."""
        if matching is not None and self.score_model == "irt":
            raise InputError(
                "score_model='irt' makes the matching score from the responses, so it cannot go with an outside one. "
                "Leave out matching."
            )
        if matching is not None and self.purify:
            raise InputError(
                "An outside matching score cannot be purified. Set purify=False, or leave out matching."
            )

    def level(self, n_covariates: int) -> float:
        """The level of one test, in a leaf that `n_covariates` can split."""
        return self.alpha / n_covariates / (2 if self.kind == "dif" else 1)

    def with_enough_draws(self, n_covariates: int, n_items: int) -> "Options":
        """The options with `n_permutations` settled, so that one item alone can pass."""
        level = self.level(max(n_covariates, 1)) / (max(n_items, 1) if self.p_adjust else 1)
        needed = math.ceil(1 / level - 1e-9) - 1
        n_draws = self.n_draws
        if self.n_permutations is None and self.p_adjust:
            n_draws = max(n_draws, SPARE_DRAWS * needed)
        if 0 < n_draws < needed:
            who = (
                f"with p_adjust over {n_items} items, one item alone"
                if self.p_adjust
                else "a split"
            )
            raise InputError(
                f"n_permutations={n_draws} is too few: no p-value can fall below 1/{n_draws + 1}, but {who} must "
                f"reach the level {level:.3g}. Use n_permutations={needed} or more."
            )
        return replace(self, n_permutations=n_draws)


@dataclass(frozen=True)
class Screening(Options):
    """The defaults of `screen`, where they differ from those of `fit`."""

    stopping: str = "item"
    purify: bool = True
    min_effect: float = 1.0
    min_leaf: int = 50
    max_depth: int | None = 3
    early_stop: bool = True
