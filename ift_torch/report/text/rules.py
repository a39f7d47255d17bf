"""A split as the tables state it, such as "books <= few or missing".

Programs read these texts, so they stay as they were released. who.py words splits for people.
"""

from collections.abc import Sequence

from ift_torch.data.covariates import Covariate
from ift_torch.model.record import Record, TriedSplit
from ift_torch.model.tree import Rule, Tree

OTHER_SIDE = {"L": "R", "R": "L"}


def condition(rule: Rule, covariate: Covariate, side: str) -> str:
    """What holds on one side, "L" or "R", of a split."""
    if rule.kind == "missing":
        return f"{covariate.name} is not missing" if side == "L" else f"{covariate.name} is missing"
    text = f"{covariate.name} {_comparison(rule, covariate, side)}"
    return f"{text} or missing" if rule.missing == side else text


def at_node(covariates: Sequence[Covariate], tree: Tree, path: str) -> str:
    """What holds at a node, less what a deeper condition implies. At the root that is "all"."""
    narrowest: dict[tuple[int, str], tuple[Rule, str]] = {}
    for depth, side in enumerate(path):
        rule = tree[path[:depth]]
        # A number can have a lower and an upper bound at once. A set of levels only shrinks.
        bound = side if rule.kind == "threshold" else ""
        narrowest[rule.covariate, bound] = (rule, side)

    parts = []
    for rule, side in narrowest.values():
        text = condition(rule, covariates[rule.covariate], side)
        has_alternative = rule.missing == side and rule.kind != "missing"
        parts.append(f"({text})" if has_alternative and len(narrowest) > 1 else text)
    return " and ".join(parts) or "all"


def node(record: Record, split: TriedSplit) -> str:
    """The leaf that a split splits. Its ancestors may have been pruned since."""
    return at_node(record.covariates, record.tree_above(split), split.path)


def _comparison(rule: Rule, covariate: Covariate, side: str) -> str:
    if rule.kind == "levels":
        codes = rule.left_levels if side == "L" else rule.right_levels
        labels = [covariate.labels[code] for code in codes]
        return f"= {labels[0]}" if len(labels) == 1 else "in {" + ", ".join(labels) + "}"
    if covariate.scale == "number" and covariate.labels:
        lower, higher = covariate.labels
        return f"= {lower}" if side == "L" else f"= {higher}"
    return f"<= {rule.threshold_text}" if side == "L" else f"> {rule.threshold_text}"
