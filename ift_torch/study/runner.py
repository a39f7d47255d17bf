"""Settings times replications, to one tidy table."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ift_torch.api import checked_arguments, fit, fit_sample, per_person
from ift_torch.data.gaps import settle_gaps
from ift_torch.data.sample import code_sample, pair_inputs
from ift_torch.engine.workspace import Workspace
from ift_torch.errors import InputError, unknown_name, warn
from ift_torch.logistic import logistic_tests
from ift_torch.options import check_choice, check_whole, seed_for
from ift_torch.parallel.tasks import check_executor, run_tasks
from ift_torch.progress import progress_bar
from ift_torch.study.rates import detection_rates, roc_curve
from ift_torch.study.simulation import simulate

METHODS = ("trees", "logistic")
FIT_DEFAULTS: dict[str, Any] = dict(fit.__kwdefaults__ or {})


def run_study(
    settings: Iterable[Mapping[str, Any]] | Mapping[str, Any] | pd.DataFrame,
    replications: int = 100,
    *,
    methods: Sequence[str] = ("trees",),
    alphas: Sequence[float] | None = None,
    seed: int = 0,
    executor: Any = None,
    jobs: int = 1,
    progress: bool | str = "auto",
    **shared: Any,
) -> pd.DataFrame:
    """Simulate and fit each setting many times, and return one row of detection rates per fit.

    Args:
        settings: Each holds keywords of `simulate` and of `fit`. A `label` is only copied to the table.
            `weights`, `replicates`, `clusters` and `matching` may be functions of the `Simulation`. Where
            "logistic" is among the methods, `p_adjust` acts on that test alone, as in `compare`.
        replications: Data sets per setting. Replication r has the same seed in every setting, so that
            settings are compared on like data.
        methods: "trees", "logistic", or both on the same data.
        alphas: If given, each fit gives one row per alpha, as in `roc_curve`.
        seed: The table follows from it, whatever the executor and the number of workers.
        executor: A `concurrent.futures.Executor` or a `distributed.Client`. By default, this process.
        jobs: The number of local processes to start, in place of an executor.
        progress: As in `fit`.
        shared: Keywords that hold in every setting that does not set them itself.
    """
    if isinstance(settings, pd.DataFrame):
        settings = [{k: v for k, v in row.items() if v == v} for row in settings.to_dict("records")]
    plans = [
        shared | dict(setting)
        for setting in ([settings] if isinstance(settings, Mapping) else settings)
    ]
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not plans or not methods:
        raise InputError(
            "The study is empty. Give at least one setting, such as {'scenario': 'binary'}, and a method."
        )
    for method in methods:
        check_choice("methods", method, METHODS)
    check_executor(executor, jobs)
    replications, seed = check_whole("replications", replications, 1), check_whole("seed", seed, 0)
    for plan in plans:
        design, options = _parted(plan)
        checked_arguments(FIT_DEFAULTS | options)
        simulate(**design)
    if set(methods) == set(METHODS) and any(plan.get("p_adjust") for plan in plans):
        warn(
            [
                "p_adjust acts on the logistic test alone here. To adjust the trees, run them with methods='trees'."
            ]
        )
    keys = [
        (setting, replication)
        for setting in range(len(plans))
        for replication in range(replications)
    ]
    tasks = ((key, (plans[key[0]], methods, alphas, seed_for(seed, key[1]))) for key in keys)
    rows = {}
    with progress_bar(progress, "data sets", len(keys)) as bar:
        for key, outcome in run_tasks(
            _replicate, tasks, executor, jobs, uses_gpu=any(map(_may_use_gpu, plans))
        ):
            if isinstance(outcome, BaseException):
                raise outcome
            rows[key] = outcome
            bar.update()
    shown = [{k: v for k, v in plan.items() if isinstance(v, str | int | float)} for plan in plans]
    names = dict.fromkeys(name for each in shown for name in each)
    return pd.DataFrame(
        {"setting": setting, **names, **shown[setting], "replication": replication, **row}
        for setting, replication in keys
        for row in rows[setting, replication]
    )


def _may_use_gpu(plan: Mapping[str, Any]) -> bool:
    return str(plan.get("device")) != "cpu"


def _parted(plan: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for `simulate`, and the others."""
    if "scenario" not in plan or "seed" in plan:
        raise InputError("Each setting needs a scenario, and cannot hold a seed.")
    known = [*inspect.signature(simulate).parameters, *FIT_DEFAULTS, "label"]
    for name in plan.keys() - set(known):
        raise unknown_name("option", name, known)
    design = {
        name: value
        for name, value in plan.items()
        if name in inspect.signature(simulate).parameters
    }
    return design, {
        name: value for name, value in plan.items() if name not in design and name != "label"
    }


def _replicate(
    plan: Mapping[str, Any], methods: Sequence[str], alphas: Sequence[float] | None, seed: int
) -> list[dict[str, Any]]:
    design, given = _parted(plan)
    deep = {} if alphas is None else {"alpha": max(alphas)}
    options, rest = checked_arguments(FIT_DEFAULTS | given | deep | {"seed": seed})
    data, space = simulate(**design, seed=seed), Workspace(rest["device"], rest["memory_budget"])
    columns = {
        name: each(data) if callable(each) else each for name, each in per_person(rest).items()
    }
    sample, rows = (
        code_sample(pair_inputs(data.responses, data.covariates, **columns), options.scale),
        [],
    )
    for method in methods:
        if method == "trees":
            own = replace(options, p_adjust=None) if "logistic" in methods else options
            result = fit_sample(sample, own, space, False, all_effects=False)
        else:
            tests, _ = logistic_tests(
                settle_gaps(sample, options.missing), [options.kind], options, space
            )
            result = tests[options.kind]
        if alphas is None:
            rates = [detection_rates(result, data.truth)]
        else:
            rates = roc_curve(result, data.truth, alphas).to_dict("records")
        rows += [{"seed": seed, "method": method, **each} for each in rates]
    return rows
