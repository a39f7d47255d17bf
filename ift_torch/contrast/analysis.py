"""All contrasts of a checked sample, subscale by subscale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ift_torch.advice import Message, Remedy
from ift_torch.contrast.categories import MODERATE_ODDS_RATIO, TOO_FEW, Columns, graded
from ift_torch.contrast.levels import LevelContrasts, comparison_of
from ift_torch.contrast.remarks import design_notes, few_cluster_warnings, score_note
from ift_torch.contrast.strata import item_jobs
from ift_torch.data.facts import COLUMN_LABELS, DOUBTS, NOTES, with_facts
from ift_torch.data.parts import Part, parts_of
from ift_torch.data.sample import Sample
from ift_torch.data.subscales import errors_of, of_subscale
from ift_torch.engine.strata.compare import compare_groups
from ift_torch.engine.strata.counting import DeviceDesign, Grouping
from ift_torch.engine.workspace import Workspace, threads_for
from ift_torch.errors import InputError, listing
from ift_torch.matching.scores import Scores, outside_scores
from ift_torch.options import Options
from ift_torch.trees.matching import first_anchors, scorer_of
from ift_torch.trees.prepared import design_of
from ift_torch.trees.purify import AnchorFloor

MEASURES = ("mh_delta", "mh_std_error", "p_value", "smd", "smd_sd", "rmsd")


@dataclass(frozen=True)
class Settings:
    """What all subscales of one call share."""

    options: Options
    min_group: int
    space: Workspace
    design: DeviceDesign


@torch.inference_mode()
def contrast_table(
    sample: Sample, reference: Mapping[str, str], options: Options, min_group: int, space: Workspace
) -> pd.DataFrame:
    """The table of `ift.contrasts`. Its `attrs` hold the notes, the warnings and the labels."""
    comparisons, single_level_warnings = _comparisons(sample, reference)
    settings = Settings(options, min_group, space, DeviceDesign(space, design_of(sample)))
    results = [_blank_columns(sample, comparison) for comparison in comparisons]
    notes = []
    warnings = [
        *sample.warnings,
        *single_level_warnings,
        *few_cluster_warnings(sample, comparisons),
    ]
    for part in parts_of(sample):
        if not part.sample.testable.any():
            continue
        with errors_of(part.name), threads_for(sample.responses.size):
            analysis = _PartAnalysis(part, settings)
            found = analysis.run(comparisons)
        for columns, of_part in zip(results, found, strict=True):
            for name, column in of_part.items():
                columns[name][part.items[part.sample.testable]] = column
        notes += [of_subscale(part.name, note) for note in analysis.notes]
        warnings += [of_subscale(part.name, warning) for warning in analysis.warnings]

    tables = [_rows(sample, *pair) for pair in zip(comparisons, results, strict=True)]
    facts: dict[str, dict[Any, str]] = {
        NOTES: dict.fromkeys([*notes, *sample.notes, *design_notes(sample)], ""),
        DOUBTS: dict.fromkeys(warnings, ""),
        COLUMN_LABELS: _titles(sample),
    }
    return with_facts(pd.concat(tables, ignore_index=True), facts)


def _comparisons(
    sample: Sample, reference: Mapping[str, str]
) -> tuple[list[LevelContrasts], list[str]]:
    """Those of each covariate, and a warning for each that has nothing to compare."""
    comparisons = []
    warnings = []
    for measured in sample.covariates:
        name = measured.covariate.name
        comparison = comparison_of(measured, reference.get(name))
        if len(comparison.grouping.focal):
            comparisons.append(comparison)
        else:
            warnings.append(f"Covariate {name!r} has only one known level, and is left out.")
    if not comparisons:
        raise InputError(
            "No covariate has two levels among these persons, so there is nothing to compare. Give "
            "one that has."
        )
    return comparisons, warnings


class _PartAnalysis:
    """The contrasts of one subscale's testable items, or the whole test's."""

    def __init__(self, part: Part, settings: Settings) -> None:
        self.part = part
        self.settings = settings
        self.testable = np.flatnonzero(part.sample.testable)
        self.warnings: list[str] = []
        self.scorer = None
        self.source = "outside"
        if part.sample.matching is None:
            self.scorer, scoring, self.warnings = scorer_of(
                part.sample, settings.options.score_model, settings.space
            )
            self.source = scoring.source
        self.anchors = first_anchors(part.sample)
        self.notes = [score_note(self.source, part.sample)]

    def run(self, comparisons: Sequence[LevelContrasts]) -> list[Columns]:
        found = self._compare(self.anchors, [comparison.grouping for comparison in comparisons])
        if self.settings.options.purify:
            for comparison, columns in zip(comparisons, found, strict=True):
                self._second_step(comparison, columns)
        return found

    def _compare(self, anchors: np.ndarray, groupings: Sequence[Grouping]) -> list[Columns]:
        settings = self.settings
        jobs = item_jobs(self.part, self._scores(anchors), is_plain_sum=self.source == "sum")
        found = compare_groups(
            settings.space, settings.design, jobs, groupings, MODERATE_ODDS_RATIO
        )
        points = [self.part.sample.categories[item] for item in self.testable]
        return [
            graded(stats, points, settings.options.alpha, settings.min_group) for stats in found
        ]

    def _scores(self, anchors: np.ndarray) -> Scores:
        if self.scorer is not None:
            return self.scorer.scores(anchors)
        assert self.part.sample.matching is not None
        return outside_scores(self.part.sample.matching, len(anchors))

    def _second_step(self, comparison: LevelContrasts, columns: Columns) -> None:
        """Redo each contrast without its large items in the score, and overwrite its columns."""
        assert self.scorer is not None
        floor = AnchorFloor(self.scorer, self.anchors, self.part.sample.testable)
        # Contrasts that lose the same items share a score, and are redone together.
        places_by_removed: dict[tuple[int, ...], list[int]] = {}
        for place, focal in enumerate(comparison.focal_labels):
            removed = self._to_remove(f"{comparison.variable} = {focal}", columns, place, floor)
            if removed:
                places_by_removed.setdefault(removed, []).append(place)
        for removed, places in places_by_removed.items():
            anchors = self.anchors.copy()
            anchors[list(removed)] = False
            grouping = comparison.grouping._replace(focal=comparison.grouping.focal[places])
            (again,) = self._compare(anchors, [grouping])
            for name, column in again.items():
                columns[name][:, places] = column

    def _to_remove(
        self, contrast: str, columns: Columns, place: int, floor: AnchorFloor
    ) -> tuple[int, ...]:
        """One contrast's C and CC anchors. If the score cannot spare all, the largest go first."""
        anchors = self.anchors.copy()
        names = self.part.sample.items
        kept = []
        for row in np.argsort(-np.abs(columns["smd_sd"][:, place]), kind="stable"):
            item = int(self.testable[row])
            if not (anchors[item] and columns["category"][row, place].startswith("C")):
                continue
            if floor.needs(item, anchors):
                kept.append(names[item])
            else:
                anchors[item] = False
        removed = tuple(np.flatnonzero(self.anchors & ~anchors).tolist())
        if removed:
            left_out = listing((names[item] for item in removed), 20)
            self.notes.append(f"For {contrast}, purification leaves out of the score: {left_out}.")
        if kept:
            warning = Message(
                f"For {contrast}, too few items would be left, so the score still holds these with "
                f"large DIF: {listing(kept)}. Read it with care, or give an outside score with ",
                Remedy("matching"),
                ".",
            )
            self.warnings.append(warning)
        return removed


def _blank_columns(sample: Sample, comparison: LevelContrasts) -> Columns:
    """[items, F], with nothing compared. An item that everyone answers alike stays so."""
    grouping = comparison.grouping
    shape = (len(sample.items), len(grouping.focal))
    sizes = np.zeros((len(sample.items), grouping.n_levels + 1), dtype=int)
    for item in np.flatnonzero(~sample.testable):
        levels = grouping.levels[sample.responses[item] >= 0]
        sizes[item] = np.bincount(levels, minlength=sizes.shape[1])
    n_focal = sizes[:, grouping.focal]
    if grouping.reference is None:
        n_reference = sizes[:, :-1].sum(axis=1, keepdims=True) - n_focal
    else:
        n_reference = sizes[:, [grouping.reference] * shape[1]]
    return {
        "n_focal": n_focal,
        "n_reference": n_reference,
        **{name: np.full(shape, np.nan) for name in MEASURES},
        "category": np.full(shape, TOO_FEW, dtype=object),
    }


def _rows(sample: Sample, comparison: LevelContrasts, columns: Columns) -> pd.DataFrame:
    """All items for the first focal level, then all for the second, and so on."""
    n_focal = len(comparison.grouping.focal)
    table = pd.DataFrame(
        {
            "item": list(sample.items) * n_focal,
            "variable": comparison.variable,
            "focal": [label for label in comparison.focal_labels for _ in sample.items],
            "reference": comparison.reference_label,
            **{name: column.T.ravel() for name, column in columns.items()},
        }
    )
    if sample.subscales:
        name_of = {item: name for name, items in sample.subscales for item in items}
        table["subscale"] = [name_of[item] for item in sorted(name_of)] * n_focal
    return table


def _titles(sample: Sample) -> dict[str | int, str]:
    """The labels that the file gives the items and the covariates."""
    titles = dict(zip(sample.items, sample.labels, strict=True))
    for measured in sample.covariates:
        titles[measured.covariate.name] = measured.covariate.title
    return {name: title for name, title in titles.items() if title}
