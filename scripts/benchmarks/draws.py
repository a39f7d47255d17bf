"""Cases whose time goes into permutation tests."""

from collections.abc import Iterator
from functools import partial

from benchmarks import data
from benchmarks.assessments import given_files
from benchmarks.bench import Bench, Measurement, Row, as_long, duration
from benchmarks.worker import Call


def three_long_tests(bench: Bench) -> Call:
    return bench.call("fit", data.small_test(), max_splits=3, n_permutations=bench.size(10**6))


def million_draws(bench: Bench) -> Iterator[Row]:
    call = three_long_tests(bench)
    run = bench.measure(call)
    case = f"Three tests of {call.keywords['n_permutations']:,} draws, 1,200 persons"
    yield Row(case, run, outcome=_per_draw(run))
    host, whole = bench.measure_host(call, against=True)
    yield Row("The host's time for them", host, f"{duration(whole)} in all")


def many_draws(bench: Bench) -> Iterator[Row]:
    n_draws = bench.size(100_000)
    whole = bench.run("fit", data.paper_example(), n_permutations=n_draws)
    yield Row(f"Paper's example, {n_draws:,} draws", whole, outcome=_per_draw(whole))
    one_test = partial(bench.run, "fit", data.paper_example(), max_splits=1)
    few = one_test(n_permutations=n_draws)
    more = one_test(n_permutations=10 * n_draws)
    reference = f"{_per_draw(few)} at {n_draws:,}"
    yield Row(f"One test of it, {10 * n_draws:,} draws", more, reference, _per_draw(more))


def kinds(bench: Bench) -> Iterator[Row]:
    """Long tests of each kind. Releases before 0.5.0 lack "both"."""
    n_draws = bench.size(30_000, least=400)
    samples = [*given_files(bench)] or [("1,000 x 15 x 3", data.uniform_and_crossing())]
    for name, inputs in samples:
        for kind in ("udif", "dif", "nudif", "both"):
            options = {"kind": kind, "n_permutations": n_draws, "max_splits": bench.size(600)}
            run = bench.run("fit", inputs, against=kind != "both", **options)
            yield Row(f"`fit`, {name}, `{kind}`, {n_draws:,} draws", run, outcome=_per_draw(run))
    chosen: data.Inputs = {"item": "q05", "variable": "x3", "kind": "dif", "keep_draws": False}
    run = bench.run("split_test", data.uniform_and_crossing(), n_permutations=n_draws, **chosen)
    outcome = f"{1e6 * run.seconds / n_draws:.1f} µs per draw"
    yield Row(f"`split_test`, `dif`, {n_draws:,} draws that are not kept", run, outcome=outcome)


def free_steps(bench: Bench) -> Iterator[Row]:
    n_items = bench.size(20, least=4)
    inputs = data.ratings(1000, n_items)
    common = bench.run("screen", inputs, against=False)
    free = bench.run("screen", inputs, steps="free")
    case = f'`screen`, 1,000 x {n_items} x 2, seven categories, `steps="free"`'
    yield Row(case, free, f"{duration(common.seconds)} with common steps", as_long(free, common))


def small_levels(bench: Bench) -> Iterator[Row]:
    n_items = bench.size(45, least=5)
    n_draws = bench.size(1000, least=40)
    run = bench.run("screen", data.towns(n_items), n_permutations=n_draws)
    case = f"`screen`, 1,075 x {n_items}, 150 unordered levels"
    yield Row(case, run, outcome=f"{len(run.tests)} tests")


def categories(bench: Bench) -> Iterator[Row]:
    n_persons = bench.size(20_000, least=500)
    cases = [
        ("Paper's example", "fit", partial(data.paper_example)),
        (
            f"`screen`, {n_persons:,} x 30 x 3",
            "screen",
            partial(data.long_sample, n_persons, 30, 3),
        ),
    ]
    for case, function, make in cases:
        two = bench.run(function, make(n_categories=2), against=False)
        five = bench.run(function, make(n_categories=5))
        reference = f"{duration(two.seconds)} with two"
        yield Row(f"{case}, five categories", five, reference, as_long(five, two))


def by_country(bench: Bench) -> tuple[str, Call]:
    n_each = bench.size(2000, least=50)
    inputs = data.countries(40, n_each, bench.size(30, least=5))
    return f"`screen` by country, 40 x {n_each:,} persons", bench.call("screen", inputs)


def with_weak_dif(bench: Bench) -> tuple[str, Call]:
    n_persons = bench.size(300_000)
    return f"`fit`, {n_persons:,} x 20 x 1, weak DIF", bench.call("fit", data.weak_dif(n_persons))


def countries(bench: Bench) -> Iterator[Row]:
    for case, call in (by_country(bench), with_weak_dif(bench)):
        run = bench.measure(call)
        yield Row(case, run, outcome=f"{len(run.tests)} tests, {run.memory:.2f} GB")


def _per_draw(run: Measurement) -> str:
    microseconds = 1e6 * run.seconds / run.tests["n_draws"].sum()
    return f"{microseconds:.2f} µs per draw, {run.memory:.2f} GB"
