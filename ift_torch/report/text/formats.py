"""Numbers as they are shown in text, tables and plots."""

from collections.abc import Sequence

from ift_torch.model.record import Coefficient, Effect, ItemFit, Record, TriedSplit
from ift_torch.model.verdicts import LEAST_LIKELY, LEAST_POSSIBLE


def typeset(text: str) -> str:
    """With the signs of print, for everything but a terminal."""
    return text.replace("<= ", "\u2264 ").replace(">= ", "\u2265 ").replace("+/-", "\u00b1")


def signed(value: float) -> str:
    """With two decimals and the signs of print."""
    return f"{value:+z.2f}".replace("-", "\u2212").replace("+0.00", "0.00")


def percent(share: float) -> str:
    """Never 0% or 100%, unless it is so."""
    if 1e-12 < share < 0.005:
        return "<1%"
    if 0.995 <= share < 1 - 1e-12:
        return ">99%"
    return f"{share:.0%}"


def chance(share: float) -> str:
    """An estimated chance is never quite 0 or 1, and is not rounded up into another verdict."""
    for limit in (LEAST_POSSIBLE, LEAST_LIKELY):
        if limit - 0.01 < share < limit:
            share = limit - 0.01
    return percent(min(max(share, 0.001), 0.999))


def chance_in_words(share: float) -> str:
    return chance(share).replace("<", "under ").replace(">", "over ")


def interval(effect: Effect) -> tuple[float, float] | None:
    """The effect's 95% interval, if it has a size."""
    if effect.size is None or effect.std_error is None:
        return None
    margin = effect.margin()
    return effect.size - margin, effect.size + margin


def is_at_floor(split: TriedSplit) -> bool:
    """Whether no draw reached the statistic, so that more draws could only lower the p-value."""
    if split.p_value is None or not split.n_draws:
        return False
    return round(split.p_value * (1 + split.n_draws)) == 1


def item_is_at_floor(record: Record, item: int) -> bool:
    """An item's p-value comes from the first of its splits that passed."""
    first = record.first_passed(item)
    return first is not None and is_at_floor(first)


def p_value(value: float | None, at_floor: bool) -> str:
    """For a table's cell."""
    if value is None:
        return ""
    return f"<= {value:.2g}" if at_floor else f"{value:.2g}"


def finding_p(record: Record, split: TriedSplit) -> float | None:
    """The one p-value that is shown for a split. It can be compared with alpha.

    An item's first split has the item's own p-value, which is adjusted if that was asked for.
    """
    if split.p_value is None:
        return None
    if split is record.first_passed(split.item):
        own = item_p(record.items[split.item])
        if own is not None:
            return own
    return min(1.0, split.p_value * record.options.alpha / split.level)


def item_p(fit: ItemFit) -> float | None:
    return fit.p_value if fit.p_adjusted is None else fit.p_adjusted


def test_of(record: Record, split: TriedSplit) -> str:
    value = finding_p(record, split)
    if value is None:
        return "untested"
    return f"p <= {value:.2g}" if is_at_floor(split) else f"p = {value:.2g}"


def estimate(coefficient: Coefficient) -> str:
    """With its standard error, and with as many digits as that warrants."""
    return " ".join(estimate_parts(coefficient))


def estimate_parts(coefficient: Coefficient) -> list[str]:
    """The value and then its standard error, if it has one, for a line each."""
    if coefficient.std_error is None:
        return ["separated"]
    digits = 2
    if coefficient.std_error < 0.1:
        digits = 3
    if coefficient.std_error < 0.005:
        digits = 4
    return [f"{coefficient.value:z.{digits}f}", f"(SE {coefficient.std_error:.{digits}f})"]


def steps(coefficients: Sequence[Coefficient]) -> str:
    texts = ["separated" if step.separated else f"{step.value:z.2f}" for step in coefficients]
    return ", ".join(texts)
