"""The parts of the benchmark, by the names that `--only` takes. Each gives rows of the table."""

from collections.abc import Callable, Iterator

from benchmarks import assessments, draws, many, peers, program, sizes
from benchmarks.bench import Bench, Row

PARTS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    "million": draws.million_draws,
    "file": assessments.files,
    "bank": assessments.item_bank,
    "free-steps": draws.free_steps,
    "levels": draws.small_levels,
    "many": many.many_fits,
    "kinds": draws.kinds,
    "review": assessments.review,
    "schools": sizes.schools,
    "coin": peers.beside_coin,
    "one-split": peers.beside_scipy,
    "contrasts": assessments.contrasts,
    "subscales": assessments.subscales,
    "baseline": peers.beside_the_plain_algorithm,
    "country": assessments.simulated_country,
    "categories": draws.categories,
    "draws": draws.many_draws,
    "command": program.command,
    "countries": draws.countries,
    "ability": assessments.abilities,
    "peers": peers.beside_whole_analyses,
    "host": program.host,
    "many-on-gpu": many.on_a_gpu,
    "large": sizes.large,
    "consequences": sizes.consequences,
    "scaling": sizes.scaling,
    "busy": program.busy,
    "logistic": peers.beside_a_loop_of_glms,
    "reading": program.reading,
    "help": program.asking_for_help,
}
MAIN_PARTS = list(PARTS)[: list(PARTS).index("baseline")]
