"""Cases with very many persons, items or covariates."""

from collections.abc import Iterator

from benchmarks import data, peers
from benchmarks.bench import Bench, Row, as_long, duration


def large(bench: Bench) -> Iterator[Row]:
    n_persons = bench.size(1_000_000)
    inputs = data.long_sample(n_persons)
    per_glm = peers.seconds_per_glm(inputs, bench.size(5))
    for function, max_splits in (("fit", 20), ("screen", None)):
        run = bench.run(function, inputs, max_splits=max_splits)
        reference = f"statsmodels: {duration(per_glm)} a GLM"
        outcome = f"as long as {run.seconds / per_glm:.1f} GLM fits, {run.memory:.2f} GB"
        yield Row(f"`{function}`, {n_persons:,} x 60 x 6", run, reference, outcome)

    n_persons = bench.size(600_000)
    run = bench.run("screen", data.with_replicates(n_persons, 80))
    case = f"`screen`, {n_persons:,} x 6 x 2, 80 replicate weights"
    yield Row(case, run, outcome=f"{run.memory:.2f} GB")


def consequences(bench: Bench) -> Iterator[Row]:
    n_persons = bench.size(1_000_000)
    inputs = data.long_sample(n_persons)
    without = bench.run("review", inputs, against=False, consequences=False)
    run = bench.run("review", inputs, against=False)
    outcome = f"{as_long(run, without)}, {run.memory:.2f} GB; {run.whole_memory:.2f} GB in all"
    reference = f"{duration(without.seconds)} without consequences"
    yield Row(f"`review`, {n_persons:,} x 60 x 6", run, reference, outcome)


def schools(bench: Bench) -> Iterator[Row]:
    n_persons = bench.size(200_000)
    plain = bench.run("screen", data.long_sample(n_persons, 20, 3), against=False)
    run = bench.run("screen", data.long_sample(n_persons, 20, 3, school_size=25))
    case = f"`screen`, {n_persons:,} x 20 x 3, in schools of 25"
    yield Row(case, run, f"{duration(plain.seconds)} without schools", as_long(run, plain))


def scaling(bench: Bench) -> Iterator[Row]:
    n_persons = bench.size(100_000)
    base = bench.run("fit", data.long_sample(n_persons, 24, 6), against=False, max_splits=4)
    reference = f"{duration(base.seconds)}, {base.memory:.2f} GB at {n_persons:,} x 24 x 6"
    cases = [
        ("persons", (10 * n_persons, 24, 6), 4),
        ("items and splits", (n_persons, 240, 6), 40),
        ("covariates", (n_persons, 24, 60), 4),
    ]
    for what, shape, max_splits in cases:
        # At 60 covariates the default alpha would be out of the reach of 1,000 draws.
        run = bench.run("fit", data.long_sample(*shape), max_splits=max_splits, alpha=0.1)
        outcome = f"{as_long(run, base)}, {run.memory:.2f} GB"
        yield Row(f"Ten times the {what}", run, reference, outcome)
