"""All contrasts of a checked sample, as one table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ift_torch.analyses.contrasts import contrast_notes
from ift_torch.analyses.contrasts.categories import TOO_FEW, Columns, adjust
from ift_torch.analyses.contrasts.levels import LevelContrasts, comparison_of, with_equal_weights
from ift_torch.analyses.contrasts.subscale import ContrastOptions, Settings, SubscaleContrasts
from ift_torch.data.facts import COLUMN_LABELS, DOUBTS, NOTES, SETTINGS, with_facts
from ift_torch.data.few_clusters import variance_units
from ift_torch.data.parts import parts_of
from ift_torch.data.sample import Sample
from ift_torch.data.subscales import errors_of, of_subscale
from ift_torch.engine.contrasts.counting import DeviceDesign
from ift_torch.engine.workspace import Workspace, threads_for
from ift_torch.errors import InputError
from ift_torch.options import Options
from ift_torch.preparation.engine_design import design_of

MEASURES = ("mh_delta", "mh_std_error", "p_value", "smd", "smd_sd", "rmsd")
LATER_MEASURES = ("rmsd_pooled", "md_pooled")


@torch.inference_mode()
def contrast_table(
    sample: Sample,
    reference: Mapping[str, str],
    options: Options,
    own: ContrastOptions,
    space: Workspace,
) -> pd.DataFrame:
    """The table of `ift.contrasts`. Its `attrs` hold the notes, the warnings and the labels."""
    notes = []
    design_notes = contrast_notes.design_notes(
        sample, equal_levels=own.equal_levels, correct=own.correct
    )
    comparisons, warnings = _comparisons(sample, reference)
    if own.equal_levels:
        weights = np.ones(sample.n_persons) if sample.weights is None else sample.weights
        sample = replace(sample, weights=weights)
        comparisons = [with_equal_weights(comparison, weights) for comparison in comparisons]
    warnings += contrast_notes.few_cluster_warnings(sample, comparisons)
    for comparison in comparisons:
        warnings += contrast_notes.dominance_warnings(comparison, sample.weights)

    design = DeviceDesign(space, design_of(sample), sample.n_persons)
    settings = Settings(options, own, space, design, variance_units(sample))
    results = [_blank_columns(sample, comparison) for comparison in comparisons]
    for part in parts_of(sample):
        if not part.sample.testable.any():
            continue
        with errors_of(part.name), threads_for(sample.responses.size):
            analysis = SubscaleContrasts(part, comparisons, settings)
            found = analysis.run()
        for columns, of_part in zip(results, found, strict=True):
            for name, column in columns.items():
                column[part.items[part.sample.testable]] = of_part[name]
        notes += [of_subscale(part.name, note) for note in analysis.notes]
        warnings += [of_subscale(part.name, warning) for warning in analysis.warnings]

    for columns in results:
        if settings.units is None:
            del columns["df"]
        if options.p_adjust:
            adjust(columns, options.p_adjust, options.alpha)
    tables = [_rows(sample, *pair) for pair in zip(comparisons, results, strict=True)]
    facts: dict[str, dict[Any, Any]] = {
        NOTES: dict.fromkeys([*notes, *sample.notes, *design_notes], ""),
        DOUBTS: dict.fromkeys([*sample.warnings, *warnings], ""),
        COLUMN_LABELS: _titles(sample),
        SETTINGS: {"alpha": options.alpha, "p_adjust": options.p_adjust},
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
        **{name: np.full(shape, np.nan) for name in (*LATER_MEASURES, "df")},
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
        subscales = [name_of[item] for item in sorted(name_of)] * n_focal
        table.insert(table.columns.get_loc("category") + 1, "subscale", subscales)
    return table


def _titles(sample: Sample) -> dict[str | int, str]:
    """The labels that the file gives the items and the covariates."""
    titles = dict(zip(sample.items, sample.labels, strict=True))
    for measured in sample.covariates:
        titles[measured.covariate.name] = measured.covariate.title
    return {name: title for name, title in titles.items() if title}
