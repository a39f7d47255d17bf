"""The methods that a study compares, and each one's rates on one simulated data set."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, Literal, get_args

import pandas as pd

from ift_torch.analyses.fitting import sample_of
from ift_torch.analyses.logistic.likelihood_ratios import logistic_tests
from ift_torch.analyses.many_fits import Fit, fit_together
from ift_torch.argument_types import Call, Needs
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import Sample
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, unknown_name
from ift_torch.options import PAPER_KINDS, Options, OtherKeywords, check_choice, read_keywords
from ift_torch.result import Result
from ift_torch.study.rates import detection_rates, rates_by_alpha
from ift_torch.study.simulation import Simulation

MethodName = Literal["trees", "logistic", "screen", "review"]
OUR_METHODS = get_args(MethodName)
CALL_OF_METHOD: dict[str, Call] = {"screen": "screen", "review": "review"}

Method = MethodName | Callable[[Simulation], Any]
"""One of ours by its name, or the user's function."""
Methods = list[tuple[str, Method]]


def named_methods(methods: Any) -> Methods:
    """Each method with the name that it gets in the table."""
    if isinstance(methods, Mapping):
        named = [(str(name), method) for name, method in methods.items()]
    else:
        listed = [methods] if isinstance(methods, str) or callable(methods) else methods
        named = [(getattr(method, "__name__", str(method)), method) for method in listed]
    for name, method in named:
        if not callable(method):
            check_choice("methods", method, OUR_METHODS)
        elif sum(name == other for other, _ in named) > 1:
            raise InputError(
                f"Two methods are called {name!r}. Name them, as in {{'a': first, 'b': second}}."
            )
    return named


def includes(methods: Methods, name: str) -> bool:
    """Whether one of our own methods is among them, under any name."""
    return any(isinstance(method, str) and method == name for _, method in methods)


def options_for(
    method: str, keywords: Mapping[str, Any], methods: Methods
) -> tuple[Options, OtherKeywords]:
    """Beside the logistic test, `p_adjust` is meant for that test alone, as in `compare`."""
    options, others = read_keywords(keywords, call=CALL_OF_METHOD.get(method, "fit"))
    if method == "logistic":
        check_choice("kind", options.kind, PAPER_KINDS)
    elif includes(methods, "logistic"):
        options = replace(options, p_adjust=None)
    return options, others


@dataclass
class Replication:
    """One simulated data set, with the keywords of `fit` for our methods on it."""

    data: Simulation
    keywords: Mapping[str, Any]
    methods: Methods
    needs: Needs

    def rates(
        self, name: str, outcome: Any, alphas: Sequence[float] | None
    ) -> list[dict[str, float]]:
        """Those of one method's outcome: one row, or one for each alpha."""
        truth = self.data.truth
        if not isinstance(outcome, Result | pd.DataFrame):
            if alphas is not None:
                raise InputError(
                    f"Method {name!r} gives only the flagged items, which hold no results for "
                    "other alphas. Return a Result, or leave out alphas."
                )
            outcome = _flags_as_table(name, outcome, truth.index)
        if alphas is None:
            return [detection_rates(outcome, truth)]
        return rates_by_alpha(outcome, truth, alphas)

    def fit(self, method: str) -> Fit:
        """What the trees of one of our methods are asked."""
        options, others = options_for(method, self.keywords, self.methods)
        call = CALL_OF_METHOD.get(method, "fit")
        return Fit(self._sample, options, call, self.needs, others.device, others.memory_budget)

    def logistic_tests(self) -> pd.DataFrame:
        options, others = options_for("logistic", self.keywords, self.methods)
        space = Workspace(others.device, others.memory_budget)
        sample = settle_gaps(self._sample, options.missing)
        # In a study, `purify` is an option of the trees.
        options = replace(options, purify=False)
        tests_by_kind, _ = logistic_tests(sample, [options.kind], options, space)
        return tests_by_kind[options.kind]

    @cached_property
    def _sample(self) -> Sample:
        """The weights, the clusters and the like may be functions that make them from the data."""
        data = self.data
        options, others = read_keywords(self.keywords)
        made = {name: make(data) for name, make in others.per_person().items() if callable(make)}
        return sample_of(data.responses, data.covariates, options, replace(others, **made))


def outcomes_of(method: Method, replications: Sequence[Replication]) -> Iterator[tuple[int, Any]]:
    """Each replication's position with one method's outcome on it, as they finish."""
    if callable(method):
        yield from enumerate(method(replication.data) for replication in replications)
    elif method == "logistic":
        yield from enumerate(replication.logistic_tests() for replication in replications)
    else:
        fits = [(position, each.fit(method)) for position, each in enumerate(replications)]
        # Only fits with the same device and the same budget go together.
        for _, alike in groupby(fits, key=lambda entry: (entry[1].device, entry[1].memory_budget)):
            positions, batch = zip(*alike, strict=True)
            for number, outcome in fit_together(batch):
                if isinstance(outcome, Exception):
                    raise outcome
                yield positions[number], outcome


def _flags_as_table(method: str, flagged: Any, items: pd.Index) -> pd.DataFrame:
    """The names of the flagged items, in the form of a logistic test's table."""
    if isinstance(flagged, pd.Series) and flagged.dtype == bool:
        flagged = flagged.index[flagged]
    if isinstance(flagged, str) or not isinstance(flagged, Iterable):
        raise InputError(
            f"Method {method!r} returned {flagged!r}. Return a Result, or a list of the flagged "
            "items' names."
        )
    names = list(flagged)
    for name in names:
        if name not in items:
            raise InputError(f"Method {method!r}: " + unknown_name("item", name, items).message)
    return pd.DataFrame({"dif": items.isin(names), "p_value": float("nan")}, index=items)
