"""The options of a fit, as one frozen value that is checked once."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from ift_torch.errors import InputError

KINDS = ("udif", "dif", "nudif")
MISSING = ("skip", "wrong", "drop")
STOPPING = ("global", "item")
ADJUSTMENTS = ("holm", "bh")
SCREENING: dict[str, Any] = {"stopping": "item", "purify": True, "min_effect": 1.0, "min_leaf": 50, "max_depth": 3}


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in choices):
        raise InputError(f"{name}={value!r} is not known. Use one of: {', '.join(map(repr, choices))}.")


def check_whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} cannot be used. Give a whole number of at least {least}.")
    return int(value)


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name}={value!r} cannot be used. Give a finite number.")
    return float(value)


def seed_for(seed: int, label: object) -> int:
    """The seed of one group or replication. It depends on nothing else, such as which of them ran before."""
    return int.from_bytes(hashlib.sha256(f"{seed}:{label}".encode(errors="replace")).digest()[:4])


@dataclass(frozen=True)
class Options:
    """Everything that decides a result, beside the data. `ift.fit` says what each option means."""

    kind: str = "udif"
    alpha: float = 0.05
    n_permutations: int = 1000
    seed: int = 0
    max_splits: int | None = None
    max_depth: int | None = None
    min_leaf: int = 1
    thresholds: str | int = "auto"
    missing: str = "skip"
    stopping: str = "global"
    purify: bool = False
    min_effect: float = 0.0

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        check_choice("missing", self.missing, MISSING)
        check_choice("stopping", self.stopping, STOPPING)
        self._make_plain()
        if not 0 < self.alpha < 1:
            raise InputError(f"alpha={self.alpha} is no level. Give a number between 0 and 1, such as 0.05.")
        if self.min_effect < 0:
            raise InputError(f"min_effect={self.min_effect} is negative. Give 0 or more, in ETS delta units.")
        if self.n_permutations == 0 and self.max_splits is None and self.max_depth is None:
            raise InputError("With n_permutations=0 no test ends the growing. Set max_splits as well.")
        if self.n_permutations == 0 and self.purify:
            raise InputError("Purification needs tests. Raise n_permutations above 0, or set purify=False.")

    def _make_plain(self) -> None:
        """Check the numbers, and turn NumPy's scalars into Python's so that they can be saved."""
        plain: dict[str, object] = {name: check_number(name, getattr(self, name)) for name in ("alpha", "min_effect")}
        for name, least in (("n_permutations", 0), ("seed", 0), ("min_leaf", 1)):
            plain[name] = check_whole(name, getattr(self, name), least)
        for name in ("max_splits", "max_depth"):
            if getattr(self, name) is not None:
                plain[name] = check_whole(name, getattr(self, name), 0)
        if not isinstance(self.thresholds, str):
            plain["thresholds"] = check_whole("thresholds", self.thresholds, 1)
        elif self.thresholds not in ("auto", "all"):
            raise InputError(
                f"thresholds={self.thresholds!r} is not known. Use 'auto', 'all' or a number of quantiles."
            )
        if self.purify not in (True, False):
            raise InputError(f"purify={self.purify!r} is not known. Use True or False.")
        plain["purify"] = bool(self.purify)
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def level(self, n_covariates: int) -> float:
        """The level of one test, in a leaf that `n_covariates` can split."""
        return self.alpha / n_covariates / (2 if self.kind == "dif" else 1)

    def check_permutations(self, n_covariates: int) -> None:
        level = self.level(max(n_covariates, 1))
        needed = math.ceil(1 / level - 1e-9) - 1
        if 0 < self.n_permutations < needed:
            raise InputError(
                f"n_permutations={self.n_permutations} is too few: no p-value can fall below "
                f"1/{self.n_permutations + 1}, but a split must reach the level {level:.3g}. "
                f"Use n_permutations={needed} or more."
            )
