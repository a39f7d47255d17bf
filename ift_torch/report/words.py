"""The one place where a split is put into words, for text, tables and plots alike."""

from collections.abc import Sequence

from ift_torch.data.covariates import Covariate
from ift_torch.model.record import Coefficient, Effect, ItemFit, LevelImpact, Record, Step, Subgroup
from ift_torch.model.tree import TREES_OF, Rule, Tree

OTHER_SIDE = {"L": "R", "R": "L"}
Z_95 = 1.959964


def branch(rule: Rule, covariate: Covariate, side: str) -> str:
    """One side's condition without the covariate's name, such as "> 23 or missing"."""
    if rule.left_levels:
        labels = [
            covariate.labels[level]
            for level in (rule.left_levels if side == "L" else rule.right_levels)
        ]
        words = f"= {labels[0]}" if len(labels) == 1 else "in {" + ", ".join(labels) + "}"
    elif rule.threshold is None:
        return "is not missing" if side == "L" else "is missing"
    elif covariate.scale == "number" and covariate.labels:
        words = f"= {covariate.labels[side == 'R']}"
    else:
        words = f"{'<=' if side == 'L' else '>'} {rule.threshold_text}"
    return words + (" or missing" if rule.missing == side else "")


def condition(rule: Rule, covariate: Covariate, side: str) -> str:
    return f"{covariate.name} {branch(rule, covariate, side)}"


def typeset(condition: str) -> str:
    return condition.replace("<= ", "\u2264 ").replace(">= ", "\u2265 ")


def level(record: Record, impact: LevelImpact) -> str:
    """A level or a quartile, with its covariate's name."""
    covariate = record.covariates[impact.covariate]
    if impact.label == "missing" and impact.label not in covariate.labels:
        return f"{covariate.name} missing"
    is_range = not covariate.has_levels and impact.label.startswith(("<", ">"))
    return f"{covariate.name} {'= ' * (not is_range)}{impact.label}"


def percent(share: float) -> str:
    """Never quite sure, unless it is so."""
    return (
        "<1%" if 1e-12 < share < 0.005 else ">99%" if 0.995 <= share < 1 - 1e-12 else f"{share:.0%}"
    )


def chance(share: float) -> str:
    return percent(min(max(share, 0.001), 0.999))


def gap(effect: Effect) -> str:
    """With its 95% interval."""
    size, margin = effect.size or 0, Z_95 * (effect.std_error or 0)
    return f"gap {size:.1f} ({size - margin:z.1f} to {size + margin:.1f})"


def conditions(covariates: Sequence[Covariate], tree: Tree, path: str) -> list[str]:
    """What holds at a node, less what a deeper condition implies."""
    narrowest: dict[tuple[int, str], str] = {}
    for depth, side in enumerate(path):
        rule = tree[path[:depth]]
        bound = side if rule.threshold is not None else ""
        narrowest[rule.covariate, bound] = condition(rule, covariates[rule.covariate], side)
    return list(narrowest.values())


def conjunction(parts: Sequence[str]) -> str:
    if len(parts) > 1:
        parts = [f"({part})" if part.endswith(" or missing") else part for part in parts]
    return " and ".join(parts) or "all"


def node(record: Record, step: Step) -> str:
    """The leaf that a step splits. Its ancestors may have been pruned since."""
    tree = record.ancestors.get((step.item, step.component), {})
    return conjunction(conditions(record.covariates, tree, step.path))


def subgroup(record: Record, item: int, group: Subgroup) -> str:
    paths = zip(record.trees(item), (group.intercept_path, group.slope_path), strict=True)
    parts = [part for tree, path in paths for part in conditions(record.covariates, tree, path)]
    return conjunction(list(dict.fromkeys(parts)))


def harder(fit: ItemFit) -> str:
    """Nobody solves a rating, or finds it hard."""
    return "lower scores" if fit.is_ordered else "harder"


def harder_heading(record: Record) -> str:
    return "Lower scores for" if any(fit.is_ordered for fit in record.items) else "Harder for"


def not_compared(record: Record, item: int) -> list[str]:
    """The covariates that offered the item no split."""
    compared = record.items[item].compared
    if compared is None or record.options.max_depth == 0:
        return []
    return [
        covariate.name
        for covariate, was in zip(record.covariates, compared, strict=True)
        if not was
    ]


def steps(coefficients: Sequence[Coefficient]) -> str:
    return ", ".join(
        "separated" if step.separated else f"{step.value:.2f}" for step in coefficients
    )


def sentence(record: Record, step: Step) -> str:
    """For whom the item is harder, or who scores lower on it, and by how much."""
    effect, covariate = step.effect, record.covariates[step.rule.covariate]
    if effect.size is None or effect.harder is None:
        text = f"differs by {covariate.name}, but the size of the effect could not be estimated."
    else:
        worse, better = (
            condition(step.rule, covariate, side)
            for side in (effect.harder, OTHER_SIDE[effect.harder])
        )
        details = [f"grade {step.grade}" if step.grade else "untested"]
        details += ["penalised, as a side is separated"] * effect.penalised
        size = f"{effect.size:.2f} delta units ({'; '.join(details)})"
        if effect.crossing is None:
            text = f"{harder(record.items[step.item])} for {worse} than for {better}, by {size}."
        else:
            text = (
                f"the curves cross near score {effect.crossing:.3g}: steeper for {worse} than for {better}, "
                f"with an average gap of {size}."
            )
    if shrunken := step.shrunken:
        likely = chance(shrunken.chance_moderate)
        text += f" Expect {shrunken.size:.2f} in a new sample; the chance of 1 or more is {likely}."
    if (ends := step.threshold_range) and ends.low < ends.high:
        text += f" The threshold lies between {ends.low_text} and {ends.high_text}."
    return f"Among {node(record, step)}: {text}" if step.path else text[0].upper() + text[1:]


def sentences(record: Record, item: int) -> list[str]:
    """Under `dif` both trees may split at one place, which is said once."""
    return list(dict.fromkeys(sentence(record, step) for step in record.splits[item]))


def heading(record: Record, item: int) -> str:
    fit, grade = record.items[item], record.grade(item)
    if not record.splits[item]:
        return f"{fit.name}: " + (
            f"not testable, as {fit.untestable}" if fit.untestable else "no DIF found"
        )
    return f"{fit.name}: {record.type(item)} DIF, " + (f"grade {grade}" if grade else "untested")


def for_whom(record: Record, item: int) -> str:
    """The gist of an item's leading split, in a few words."""
    if not record.splits[item]:
        return f"(not testable: {reason})" if (reason := record.items[item].untestable) else ""
    step = record.leading_split(item)
    if step.effect.harder is None or step.effect.crossing is not None:
        return f"depends on the score (by {record.covariates[step.rule.covariate].name})"
    group = condition(step.rule, record.covariates[step.rule.covariate], step.effect.harder)
    return f"{group}, among {node(record, step)}" if step.path else group


def p_value(step: Step) -> str:
    return "untested" if step.p_value is None else f"p = {step.p_value:.2g}"


def estimate(coefficient: Coefficient) -> str:
    if coefficient.std_error is None:
        return "separated"
    digits = 2 if coefficient.std_error >= 0.1 else 3 if coefficient.std_error >= 0.005 else 4
    return f"{coefficient.value:.{digits}f} (SE {coefficient.std_error:.{digits}f})"


def steps_of_tree(record: Record, item: int, tree: int) -> dict[str, Step]:
    return {step.path: step for step in record.splits[item] if tree in TREES_OF[step.component]}


def variables(record: Record, item: int) -> str:
    return ", ".join(
        dict.fromkeys(record.covariates[step.rule.covariate].name for step in record.splits[item])
    )
