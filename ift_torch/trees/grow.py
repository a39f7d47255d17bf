"""The growing loop, and the pruning that follows it."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from ift_torch.engine.scan import TIE
from ift_torch.model.record import Step
from ift_torch.trees.effects import Reading, read_unless_under
from ift_torch.trees.item import ItemModel
from ift_torch.trees.search import Candidate, Search, passes


class Queue:
    """The open candidates of all items, strongest first."""

    def __init__(self, candidates: Iterable[Candidate]) -> None:
        self._candidates: list[Candidate] = []
        self.replace(-1, candidates)

    def replace(self, item: int, candidates: Iterable[Candidate]) -> None:
        kept = [candidate for candidate in self._candidates if candidate.model.item != item]
        self._candidates = sorted([*kept, *candidates], key=lambda candidate: candidate.statistic)

    def pop(self) -> Candidate | None:
        if not self._candidates:
            return None
        first = len(self._candidates) - 1
        while first and self._candidates[first - 1].statistic >= self._candidates[-1].statistic - TIE:
            first -= 1
        tied = range(first, len(self._candidates))
        return self._candidates.pop(min(tied, key=lambda index: self._candidates[index].place))


def grow(
    search: Search, roots: dict[int, ItemModel], on_draws: Callable[[int], object]
) -> tuple[dict[int, ItemModel], list[Step]]:
    """Every item's final model, and the steps that led there."""
    options, models = search.options, dict(roots)
    queue = Queue(search.candidates(list(models.values())))
    steps: list[Step] = []
    left_bins: list[np.ndarray] = []
    closed = set()
    n_splits = 0
    while n_splits != options.max_splits and (candidate := queue.pop()):
        reading = read_unless_under(search, candidate, options.min_effect / 2)
        if reading is None:
            continue
        if options.n_permutations == 0 and candidate.statistic <= TIE:
            break
        p_value = search.p_value(candidate, reading.split, on_draws) if options.n_permutations else None
        estimate = reading.estimate if p_value is None or passes(p_value, candidate.level) else None
        steps.append(_step(candidate, reading, p_value, accepted=estimate is not None))
        left_bins.append(reading.split.left_bins)
        if estimate is not None:
            model = models[candidate.model.item] = reading.split.child(estimate)
            n_splits += 1
            rescanned = search.candidates([model]) if n_splits != options.max_splits else []
            queue.replace(model.item, (each for each in rescanned if each.place not in closed))
        elif options.stopping == "global":
            break
        else:
            closed.add(candidate.place)
    steps = _pruned(steps, options.min_effect)
    for item in {step.item for step in steps if step.status == "pruned"}:
        kept = [(s, left) for s, left in zip(steps, left_bins, strict=True) if s.item == item and s.accepted]
        models[item] = _regrown(search, roots[item], kept)
    return models, steps


def _step(candidate: Candidate, reading: Reading, p_value: float | None, *, accepted: bool) -> Step:
    n_left, n_right = reading.split.sides.sum(axis=(1, 2, 3))
    return Step(
        item=candidate.model.item,
        component=candidate.component,
        path=candidate.path,
        rule=reading.split.rule,
        n_left=int(n_left),
        n_right=int(n_right),
        statistic=candidate.statistic,
        p_value=p_value,
        level=candidate.level,
        status="accepted" if accepted else "rejected",
        effect=reading.effect,
        non_uniform=accepted and reading.is_non_uniform(candidate.level),
    )


def _pruned(steps: list[Step], min_effect: float) -> list[Step]:
    """A split's children come after it, so going backwards prunes from the bottom."""
    holding_up, pruned = set(), []
    for step in reversed(steps):
        if step.accepted:
            if step.effect.is_under(min_effect) and (step.item, step.component, step.path) not in holding_up:
                step = replace(step, status="pruned")
            elif step.path:
                holding_up.add((step.item, step.component, step.path[:-1]))
        pruned.append(step)
    return pruned[::-1]


def _regrown(search: Search, model: ItemModel, kept: list[tuple[Step, np.ndarray]]) -> ItemModel:
    for step, left in kept:
        split = search.part(model, step.component, step.path, step.rule.covariate, left)
        estimate = Reading(search, split).estimate
        if estimate is None:
            raise ArithmeticError(f"The pruned model of item {search.sample.items[model.item]!r} did not converge.")
        model = split.child(estimate)
    return model
