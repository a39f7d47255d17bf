"""The keywords that `stability` and `run_study` pass on, for a user's editor and type checker."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypedDict

from ift_torch.argument_types import (
    Adjustment,
    AdjustmentAlias,
    Items,
    ItemScale,
    Kind,
    Missing,
    Progress,
    ScoreModel,
    Steps,
    Stopping,
    Table,
    Thresholds,
)
from ift_torch.data.design import Replicates
from ift_torch.engine.devices import Device
from ift_torch.study.scenarios import DrawCovariates, ScenarioName, Shift
from ift_torch.study.simulation import Simulation

FromData = Callable[[Simulation], Any]


class _MethodKeywords(TypedDict, total=False):
    kind: Kind
    alpha: float
    n_permutations: int | None
    device: Device
    max_splits: int | None
    max_depth: int | None
    min_leaf: int
    thresholds: Thresholds
    missing: Missing
    missing_group: bool
    stopping: Stopping
    purify: bool | None
    min_effect: float
    scale: ItemScale
    steps: Steps
    early_stop: bool
    p_adjust: Adjustment | AdjustmentAlias | None
    sequential: bool | None
    until_decided: bool
    score_model: ScoreModel
    subscales: Mapping[Any, Items] | None
    anchors: Items | None
    consequences: bool
    reference: Mapping[Any, Any] | None
    memory_budget: int | None


class FitKeywords(_MethodKeywords, total=False):
    """Those of `fit`."""

    seed: int
    progress: Progress
    matching: Table | None
    clusters: Table | None
    weights: Table | None
    replicates: Replicates | None


class StudyKeywords(_MethodKeywords, total=False):
    """Those of `fit` and of `simulate`, but for the two that `run_study` has itself."""

    label: Any
    matching: Table | FromData | None
    clusters: Table | FromData | None
    weights: Table | FromData | None
    replicates: Replicates | FromData | None
    scenario: ScenarioName
    n_persons: int
    n_items: int
    dif_share: float
    strength: float | None
    covariates: Table | DrawCovariates | None
    difficulty_shifts: Mapping[Any, Shift] | None
    discrimination_shifts: Mapping[Any, Shift] | None
    ability_shift: Shift | None
    discrimination: tuple[float, float]
    n_categories: int | Sequence[int]
    guessing: float | tuple[float, float]
