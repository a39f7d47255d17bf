"""Jobs that other programs do too. docs/performance.md says how each differs from ours."""

import math
import shutil
import statistics
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import ift_torch as ift
from benchmarks import data
from benchmarks.bench import Bench, Measurement, Row, as_fast, duration
from benchmarks.plain_algorithm import PlainTrees, glm_deviance
from benchmarks.worker import Call, seconds_of

# The package and the data are loaded before the clock starts. A job of under ten seconds is run
# three times, and the median counts.
R_SCRIPT = """
suppressMessages(library({package}))
table <- read.csv("{path}")
responses <- as.matrix(table[grep("^q", names(table))])
{set_up}
seconds <- function() system.time({code})[["elapsed"]]
times <- seconds()
if (times < 10) times <- c(times, seconds(), seconds())
cat(median(times))
"""


class RPeer(NamedTuple):
    """Our call, and the R code that does the same job with a package, on the same data."""

    job: str
    call: Call
    package: str
    code: str
    set_up: str = ""


def beside_r(bench: Bench, peer: RPeer) -> Iterator[Row]:
    rscript = _r_with(peer.package, bench.arguments.rscript or ["Rscript"])
    if rscript is None:
        yield Row(peer.job, Measurement(math.nan), f"skipped: no R has {peer.package}")
        return
    theirs = _seconds_in_r(rscript, peer)
    ours = bench.measure(peer.call, against=False)
    yield Row(peer.job, ours, f"{peer.package}: {duration(theirs)}", as_fast(ours, theirs))


def beside_coin(bench: Bench) -> Iterator[Row]:
    n_draws = bench.size(100_000)
    call = _one_test(bench, n_permutations=n_draws, keep_draws=False)
    item = call.keywords["item"]
    set_up = f"""
        table$residual <- residuals(glm({item} ~ rowSums(responses), binomial, table), "response")
        table$x <- findInterval(table$x3, quantile(table$x3, 1:19 / 20), left.open = TRUE)
    """
    draws = f"approximate(nresample = {n_draws})"
    code = f"maxstat_test(residual ~ x, table, minprob = 0.04, distribution = {draws})"
    job = f"One test of {n_draws:,} draws: 1,200 persons, 19 cuts"
    yield from beside_r(bench, RPeer(job, call, "coin", code, set_up))


def beside_whole_analyses(bench: Bench) -> Iterator[Row]:
    code = "raschtree(responses ~ factor(x1) + factor(x2) + x3, table)"
    call = bench.call("fit", data.small_test())
    set_up = "table$responses <- responses"
    job = "A whole analysis: 1,200 x 20 x 3"
    yield from beside_r(bench, RPeer(job, call, "psychotree", code, set_up))

    n_persons = bench.size(20_000, least=500)
    call = bench.call("fit", data.mixed_formats(n_persons), score_model="irt", max_splits=0)
    code = "fscores(mirt(responses, 1, itemtype = 'gpcm', verbose = FALSE))"
    job = f"A calibration with abilities: {n_persons:,} x 40, mixed formats"
    yield from beside_r(bench, RPeer(job, call, "mirt", code))


def mirt_by_country(bench: Bench) -> RPeer:
    n_countries = bench.size(30, least=3)
    call = bench.call("contrasts", data.countries(n_countries, 600, 24))
    code = """RMSD_DIF(multipleGroup(
        responses, 1, group = as.character(table$country), verbose = FALSE,
        invariance = c(colnames(responses), "free_means", "free_var")
    ))"""
    return RPeer(f"`contrasts`, {n_countries} countries x 600 x 24", call, "mirt", code)


def beside_scipy(bench: Bench) -> Iterator[Row]:
    """A null distribution as a user would make it: a GLM for every cut of every permutation."""
    call = _one_test(bench)
    responses = call.keywords["responses"]
    response = responses[call.keywords["item"]].to_numpy(float)
    without_split = np.column_stack([np.ones(len(response)), responses.sum(axis=1)])
    null_deviance = glm_deviance(response, without_split)
    values = call.keywords["covariates"]["x3"].to_numpy()
    thresholds = np.quantile(values, np.arange(1, 20) / 20)

    def largest_statistic(shuffled: np.ndarray) -> float:
        designs = (np.column_stack([without_split, shuffled <= cut]) for cut in thresholds)
        return null_deviance - min(glm_deviance(response, design) for design in designs)

    is_same = math.isclose(largest_statistic(values), call.bound()().statistic, abs_tol=1e-5)
    n_made = bench.size(100, least=2)
    options = {"permutation_type": "pairings", "alternative": "greater", "n_resamples": n_made}
    seconds = seconds_of(partial(stats.permutation_test, [values], largest_statistic, **options))
    theirs = seconds * (1000 + 1) / (n_made + 1)

    ours = bench.measure(call, against=False)
    reference = f"SciPy and statsmodels: {duration(theirs)}, extrapolated from {n_made} draws"
    outcome = f"{as_fast(ours, theirs)}, {'the same' if is_same else 'ANOTHER'} statistic"
    yield Row("`split_test`, 1,000 draws kept: 1,200 persons, 19 cuts", ours, reference, outcome)
    counted = bench.measure(_one_test(bench, keep_draws=False), against=False)
    yield Row("The same with `keep_draws=False`", counted)


def beside_the_plain_algorithm(bench: Bench) -> Iterator[Row]:
    yield _plain_algorithm_in_full(bench)
    inputs = data.paper_example()
    per_fit = seconds_per_glm(inputs, bench.size(500))
    for kind in ("udif", "dif", "nudif"):
        run = bench.run("fit", inputs, kind=kind)
        plain = PlainTrees(inputs["responses"], inputs["covariates"], kind)
        n_fits = plain.count_fits(run.tests, 1000)
        reference = f"statsmodels: {duration(n_fits * per_fit)}, extrapolated ({n_fits:,} fits)"
        yield Row(f"Paper's example, `{kind}`", run, reference, as_fast(run, n_fits * per_fit))


def beside_a_loop_of_glms(bench: Bench) -> Iterator[Row]:
    n_persons = bench.size(100_000)
    inputs = data.long_sample(n_persons)
    run = bench.run("logistic_dif", inputs)
    responses = inputs["responses"].to_numpy(float)
    design = np.column_stack([np.ones(n_persons), responses.sum(axis=1), inputs["covariates"]])

    def fit_all() -> None:
        for response in responses.T:
            glm_deviance(response, design[:, :2])
            glm_deviance(response, design)

    theirs = seconds_of(fit_all)
    reference = f"statsmodels: {duration(theirs)}, run in full"
    yield Row(f"`logistic_dif`, {n_persons:,} x 60 x 6", run, reference, as_fast(run, theirs))


def seconds_per_glm(inputs: data.Inputs, n_fits: int) -> float:
    """One fit of the simplest candidate, two intercepts and a slope, on those who saw the item."""
    responses = inputs["responses"]
    first_covariate = inputs["covariates"].iloc[:, 0]
    left = (first_covariate == first_covariate.iloc[0]).to_numpy()
    design = np.column_stack([left, ~left, responses.sum(axis=1)]).astype(float)
    times = []
    for fit in range(n_fits):
        points = responses.iloc[:, fit % responses.shape[1]].to_numpy(float)
        was_seen = ~np.isnan(points)
        is_correct = np.minimum(points[was_seen], 1)
        times.append(seconds_of(partial(glm_deviance, is_correct, design[was_seen])))
    return statistics.median(times)


def _one_test(bench: Bench, **options: object) -> Call:
    inputs = data.small_test()
    item = inputs["responses"].columns[0]
    return bench.call("split_test", inputs | {"item": item, "variable": "x3", **options})


def _plain_algorithm_in_full(bench: Bench) -> Row:
    """Small enough to be run to its end, so that the trees can be compared."""
    n_draws = bench.size(200, least=60)
    max_splits = 1 if bench.is_quick else None
    small = ift.simulate("three-covariates", 300, 10, 0.2, strength=2, discrimination=(0.8, 1.2))
    plain = PlainTrees(small.responses, small.covariates, "udif")
    steps: list[dict[str, object]] = []
    theirs = seconds_of(lambda: steps.extend(plain.grow(0.05, n_draws, 0, max_splits)))
    inputs = {"responses": small.responses, "covariates": small.covariates}
    ours = bench.run("fit", inputs, n_permutations=n_draws, max_splits=max_splits)

    table = pd.DataFrame(steps)
    exact = ["item", "variable", "n", "accepted"]
    is_same = table[exact].to_numpy().tolist() == ours.tests[exact].to_numpy().tolist()
    is_same = is_same and np.allclose(
        table["statistic"], ours.tests["statistic"], rtol=0, atol=1e-5
    )
    return Row(
        f"300 persons, 10 items, {n_draws} draws",
        ours,
        f"statsmodels: {duration(theirs)}, run in full ({plain.n_fits:,} fits)",
        f"{as_fast(ours, theirs)}, {'the same' if is_same else 'OTHER'} trees",
    )


def _r_with(package: str, rscripts: Sequence[str]) -> str | None:
    """The first R that has the package."""
    for rscript in filter(shutil.which, rscripts):
        probe = [rscript, "-e", f"library({package})"]
        if not subprocess.run(probe, capture_output=True, check=False).returncode:
            return rscript
    return None


def _seconds_in_r(rscript: str, peer: RPeer) -> float:
    tables = [pd.DataFrame(peer.call.keywords[name]) for name in ("responses", "covariates")]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        pd.concat(tables, axis=1).to_csv(path, index=False)
        script = Path(folder, "job.R")
        script.write_text(R_SCRIPT.format(path=path.as_posix(), **peer._asdict()))
        return float(subprocess.run([rscript, script], stdout=subprocess.PIPE, check=True).stdout)
