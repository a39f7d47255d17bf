"""The demo's text: the true structure of the paper's first example, beside the trees that were found."""

from itertools import zip_longest

from ift_torch.model.record import Record
from ift_torch.report import verdict, words
from ift_torch.report.summary import item_lines, wrapped

DEMO_SEED = 360
INTRODUCTION = (
    "The first illustrative example of Berger and Tutz: 800 simulated persons, 20 items, binary covariates x1 and "
    "x2, and a normal one, x3. Only q01 and q02 have DIF."
)
CHOSEN_SEED = (
    f"Seed {DEMO_SEED} was chosen because the example is recovered on it. On most seeds (try --seed 1), 800 persons "
    "reveal only part of the structure."
)
TRUE_TREE = """\
{item}
  difficulty
  +- x3 <= 0: unchanged
  `- x3 > 0
     +- {covariate} = 0: 1.6 harder
     `- {covariate} = 1: 0.8 harder"""
SECOND_COVARIATE = {0: "x1", 1: "x2"}


def demo_text(record: Record, seed: int) -> str:
    lines = wrapped(INTRODUCTION + f" {CHOSEN_SEED}" * (seed == DEMO_SEED), rest="")
    lines += ["", f"{'The true structure':<32}The trees found"]
    for item in sorted({*SECOND_COVARIATE, *record.flagged}):
        name, covariate = record.items[item].name, SECOND_COVARIATE.get(item)
        truth = TRUE_TREE.format(item=name, covariate=covariate) if covariate else f"{name}: no DIF"
        pairs = zip_longest(
            truth.splitlines(), item_lines(record, item, with_sentences=False), fillvalue=""
        )
        lines += ["", *(f"{true:<32}{found}".rstrip() for true, found in pairs)]
    lines += ["", verdict.verdict(record)]
    for item in record.flagged:
        for sentence in words.sentences(record, item):
            lines += wrapped(f"{record.items[item].name}: {sentence}")
    return "\n".join(lines)
