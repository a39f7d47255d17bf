"""Cases in the shapes of large assessments: booklets, item banks, subscales and many countries."""

from collections.abc import Iterator
from pathlib import Path

import ift_torch as ift
from benchmarks import data, peers, worker
from benchmarks.bench import Bench, Measurement, Row, as_long, duration
from ift_torch.files.scoring.item_guess import guess_items

AFTER_THE_FLAGS = (
    "ift_torch.trees.summary.findings.shrunken_effects",
    "ift_torch.trees.summary.findings.threshold_ranges",
    "ift_torch.trees.analysis.measure_impact",
)
CHECKS_OF_THE_SCORE = ("ift_torch.trees.analysis.check_score",)


def given_files(bench: Bench) -> Iterator[tuple[str, data.Inputs]]:
    """The name and the contents of each `--file`."""
    arguments = bench.arguments
    design = [column for column in (arguments.clusters, arguments.weights) if column]
    for path, names in zip(arguments.file, arguments.covariates, strict=True):
        table = ift.read_table(path)
        covariates = names.split(",")
        items = guess_items(table, [*covariates, *design])
        inputs = {"responses": table[items], "covariates": table[covariates]}
        if arguments.clusters:
            inputs["clusters"] = table[arguments.clusters]
        yield f"`{Path(path).name}`", inputs


def files(bench: Bench) -> Iterator[Row]:
    for name, inputs in given_files(bench):
        yield from _screening(bench, name, inputs)


def simulated_country(bench: Bench) -> Iterator[Row]:
    yield from _screening(bench, "a simulated country", _country(bench))
    weighted = bench.run("screen", _country(bench, n_replicates=80))
    yield Row("The same with 80 replicate weights", weighted)


def abilities(bench: Bench) -> Iterator[Row]:
    cases = list(given_files(bench))
    for n_persons in (bench.size(100_000), bench.size(1_000_000)):
        cases.append((f"{n_persons:,} x 60 x 6", data.long_sample(n_persons)))
    for case, inputs in cases:
        by_sum = bench.run("screen", inputs, against=False)
        run = bench.run("screen", inputs, score_model="irt")
        reference = f"{duration(by_sum.seconds)} with the sum"
        outcome = f"{as_long(run, by_sum)}, {run.memory:.2f} GB"
        yield Row(f'`screen`, {case}, `score_model="irt"`', run, reference, outcome)


def review(bench: Bench) -> Iterator[Row]:
    """A review beside a screening, which is the other version's if there is one."""
    name, inputs = next(given_files(bench), None) or ("a simulated country", _country(bench))
    if bench.arguments.weights:
        inputs["weights"] = ift.read_table(bench.arguments.file[0])[bench.arguments.weights]
    screen = bench.run("screen", inputs)
    screen = screen.other or screen
    run = bench.run("review", inputs, against=False)
    yield Row(
        f"`review`, {name}", run, f"{duration(screen.seconds)} to screen", as_long(run, screen)
    )


def item_bank(bench: Bench) -> Iterator[Row]:
    """Adaptive tests. Another version is spared the largest case, which may take long."""
    n_persons = bench.size(20_000, least=300)
    n_small = bench.size(200, least=40)
    n_large = bench.size(2000, least=60)
    small = bench.run("screen", data.adaptive_test(n_persons, n_small))
    yield Row(f"`screen`, {n_persons:,} persons who each saw 30 of {n_small} items", small)
    large = bench.run("screen", data.adaptive_test(n_persons, n_large))
    outcome = (
        f"{as_long(large, small)}, for {len(large.tests) / max(1, len(small.tests)):.0f}x the tests"
    )
    yield Row(f"The same of {n_large:,} items", large, f"the bank of {n_small}", outcome)
    many = bench.run("screen", data.adaptive_test(5 * n_persons, n_large), against=False)
    outcome = f"{many.memory:.2f} GB; {many.whole_memory:.2f} GB with the input and Python"
    yield Row(f"The same for {5 * n_persons:,} persons", many, outcome=outcome)


def contrasts(bench: Bench) -> Iterator[Row]:
    yield from peers.beside_r(bench, peers.mirt_by_country(bench))
    name, inputs = next(given_files(bench), None) or ("a simulated country", _country(bench))
    screen = bench.run("screen", inputs, against=False)
    n_each = bench.size(6000)
    n_items = bench.size(200, least=20)
    run = bench.run("contrasts", data.countries_in_booklets(80, n_each, n_items), against=False)
    yield Row(
        f"`contrasts`, 80 countries x {n_each:,} x {n_items} in booklets",
        run,
        f"{duration(screen.seconds)} to screen {name}",
        f"{as_long(run, screen)}, {run.memory:.2f} GB",
    )


def subscales(bench: Bench) -> Iterator[Row]:
    n_persons = bench.size(3000, least=300)
    inputs, items_of = data.questionnaire(n_persons, n_subscales=5, n_items=bench.size(12, least=4))
    together = bench.run("screen", inputs, against=False, subscales=items_of)
    apart = 0.0
    for items in items_of.values():
        call = bench.call("screen", inputs | {"responses": inputs["responses"][items]}).bound()
        call()
        apart += bench.median_seconds(call, 3)
    case = f"`screen`, {n_persons:,} persons, five subscales"
    reference = f"{duration(apart)} in five runs"
    yield Row(case, together, reference, as_long(together, Measurement(apart)))


def _country(bench: Bench, n_replicates: int = 0) -> data.Inputs:
    return data.country(bench.size(4680, least=900), bench.size(174, least=28), n_replicates)


def _screening(bench: Bench, name: str, inputs: data.Inputs) -> Iterator[Row]:
    call = bench.call("screen", inputs)
    plain = bench.measure(call)
    with bench.workers(call) as (process,):
        counts = process.submit(worker.count_operations).result()
        after_flags = process.submit(worker.share_of_time, AFTER_THE_FLAGS).result()
        checks = process.submit(worker.share_of_time, CHECKS_OF_THE_SCORE).result()
    per_glm = peers.seconds_per_glm(inputs, bench.size(100))
    outcome = (
        f"as long as {plain.seconds / per_glm:,.0f} GLM fits; {len(plain.tests)} tests; "
        f"{counts['operations']:,} operations, {counts['waits']:,} host waits"
    )
    yield Row(f"`screen`, {name}", plain, f"statsmodels: {1000 * per_glm:.1f} ms a GLM", outcome)
    for part, share in (("shrinkage, ranges and impact", after_flags), ("score's checks", checks)):
        yield Row(f"Its {part}", Measurement(share * plain.seconds), outcome=f"{share:.1%} of it")

    adjusted = bench.run("screen", inputs, p_adjust="bh")
    outcome = f"{as_long(adjusted, plain)}, for up to {adjusted.tests['n_draws'].max():,} draws"
    yield Row('The same with `p_adjust="bh"`', adjusted, "without", outcome)
