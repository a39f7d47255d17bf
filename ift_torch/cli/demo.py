"""The demo's text: the true trees of the paper's first example, and those that were found."""

from ift_torch.model.ets import DELTA_PER_LOGIT
from ift_torch.model.record import Record
from ift_torch.report.text import grades, opening, words
from ift_torch.report.text.summary import section, tree_lines, wrapped
from ift_torch.study.simulation import Simulation

DEMO_SEED = 360
# In the example, an item's difficulty rises by this much where x3 > 0, and by as much again where
# its second covariate is 0 too.
DIFFICULTY_SHIFT = 0.8
SECOND_COVARIATE = {0: "x1", 1: "x2"}

INTRODUCTION = (
    "The first illustrative example of Berger and Tutz: 800 simulated persons, 20 items, binary "
    "covariates x1 and x2, and a normal one, x3. Only q01 and q02 have DIF."
)
CHOSEN_SEED = (
    f"Seed {DEMO_SEED} was chosen because the example is recovered on it. On most seeds (try "
    "--seed 1), 800 persons reveal only part of the structure."
)
UNITS = "All effects, true and found, are in delta units. Parentheses give 95% intervals."
TRUE_TREE = """\
  +- x3 <= 0: easiest  [effect {first:.1f}]
  `- x3 > 0
     +- {covariate} = 0: hardest  [effect {second:.1f}]
     `- {covariate} = 1: in between"""


def demo_text(data: Simulation, record: Record, seed: int) -> str:
    paragraphs = [INTRODUCTION, CHOSEN_SEED] if seed == DEMO_SEED else [INTRODUCTION]
    lines = wrapped(" ".join([*paragraphs, UNITS]), rest="")
    for item in sorted({*SECOND_COVARIATE, *record.flagged}):
        name = record.items[item].name
        lines += ["", f"{name}, in truth", *_true_tree(data, item), f"{name}, as found"]
        lines += tree_lines(record, item) if record.splits[item] else ["  no DIF"]

    lines += ["", *wrapped(opening.headline(record))]
    for item in record.flagged:
        lines += section(words.heading(record, item), [words.main_finding(record, item)])
    if record.flagged:
        lines += ["", *wrapped(grades.EFFECT_NOTE, rest="")]
    return "\n".join(lines)


def _true_tree(data: Simulation, item: int) -> list[str]:
    if item not in SECOND_COVARIATE:
        return ["  no DIF"]
    covariate = SECOND_COVARIATE[item]
    # A shift in difficulty moves the log-odds by the item's discrimination times as much.
    one_shift = DELTA_PER_LOGIT * DIFFICULTY_SHIFT * data.parameters["discrimination"].iloc[item]
    # The first split sets the unshifted persons against a mixture of one shift and two.
    shifted = data.covariates[data.covariates["x3"] > 0]
    share_with_two = (shifted[covariate] == 0).mean()
    first = one_shift * (1 + share_with_two)
    return TRUE_TREE.format(covariate=covariate, first=first, second=one_shift).splitlines()
