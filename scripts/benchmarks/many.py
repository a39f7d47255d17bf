"""Cases of many fits: replications, parts of a sample, and groups."""

from collections.abc import Iterator

from benchmarks import data
from benchmarks.assessments import given_files
from benchmarks.bench import Bench, Row, duration
from benchmarks.worker import Call


def many_fits(bench: Bench) -> Iterator[Row]:
    for case, call in _cases(bench):
        run = bench.measure(call)
        yield Row(case, run, outcome=f"{run.memory:.2f} GB")


def on_a_gpu(bench: Bench) -> Iterator[Row]:
    """What the same cases would ask of a GPU, whose budget is large."""
    for case, call in _cases(bench):
        on_host, whole = bench.measure_host(call, against=False)
        ours, *others = bench.count_operations(call)
        counts = f"{ours['operations']:,} operations and {ours['waits']:,} reads"
        for other in others:
            counts += f", for {other['operations']:,} and {other['waits']:,}"
        bound = f"a GPU could gain at most {whole / on_host.seconds:.1f}x"
        yield Row(
            f"The host's time, {case}", on_host, f"{duration(whole)} in all", f"{bound}; {counts}"
        )


def _cases(bench: Bench) -> Iterator[tuple[str, Call]]:
    n_data_sets = bench.size(100, least=2)
    study = {"settings": [{"scenario": "three-covariates"}], "replications": n_data_sets}
    yield f"`run_study`, {n_data_sets} x 800 x 20 x 3", bench.call("run_study", study)

    name, inputs = next(given_files(bench), None) or ("a simulated quiz", data.small_test())
    n_halves = bench.size(40, least=2)
    call = bench.call("stability", inputs, n_samples=n_halves, screening=True)
    yield f"`stability`, {n_halves} halves of {name}, screening", call

    n_groups = bench.size(24, least=2)
    n_items = bench.size(40, least=20)
    call = bench.call("screen_groups", data.small_groups(n_groups, n_items))
    yield f"`screen_groups`, {n_groups} x 1,000 x {n_items} x 3", call

    n_countries = bench.size(12, least=2)
    n_persons = bench.size(5000, least=500)
    n_items = bench.size(84, least=14)
    call = bench.call("screen_groups", data.many_countries(n_countries, n_persons, n_items))
    yield (
        f"`screen_groups`, {n_countries} x {n_persons:,} x {n_items} x 2, booklets and schools",
        call,
    )
