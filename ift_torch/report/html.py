"""Pages: the report, the index of a screening by group, a comparison, and the view in a notebook."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from ift_torch.advice import Message, say
from ift_torch.model.record import SCORE_GAP_NOTE, Record
from ift_torch.report import consequences, groups, svg, tables, verdict, words
from ift_torch.report.agreement import agreement_sentences
from ift_torch.report.figures import charts, overview
from ift_torch.report.figures.effects import BANDS, effects_of
from ift_torch.report.figures.tree import trees_of
from ift_torch.report.writing import file_name
from ift_torch.version import __version__

POINTS_PER_CURVE = 61


def report_page(record: Record, group: object = None, index_page: str | None = None) -> str:
    rows, every_covariate = _item_rows(record), range(len(record.covariates))
    for item in record.flagged:
        rows[item] |= {
            "trees": trees_of(record, item),
            "curves": charts.curves(record, item, POINTS_PER_CURVE),
        }
    compared = sorted({split.rule.covariate for split in record.first_splits or ()})
    splitting = sorted({step.rule.covariate for step in record.steps if step.accepted})
    sentences = consequences.impact_sentences(record)
    gap_notes = [note for note in record.notes if note.startswith(SCORE_GAP_NOTE)]
    return _render(
        "report.html",
        **_verdict(record, rows),
        group=group,
        index_page=index_page,
        rows=rows,
        largest_loss=consequences.largest_loss(record),
        splitting={index: record.covariates[index].name for index in splitting},
        impact_sentences=sentences,
        impact_charts=[
            charts.shifts(part, index)
            for part in record.parts
            for index in every_covariate
            if sentences and part.flagged and index in splitting
        ],
        impact_rows=tables.impact_rows(record),
        effects=_effects_by_item(record),
        effect_charts=[effects_of(record, index) for index in compared],
        covariates=[covariate.name for covariate in record.covariates]
        if record.first_splits is not None
        else [],
        has_ratings=any(item.is_ordered for item in record.items),
        has_p_values=any(item.p_value is not None for item in record.items),
        is_adjusted=bool(record.options.p_adjust),
        is_weighted=record.design.weighted,
        cautions=[*gap_notes, *verdict.chance_advice(record), *verdict.lacking(record)],
        not_compared=verdict.not_compared(record, most=len(record.items)),
        overview=overview.by_covariate(record),
        calibration=tables.calibration_rows(record),
        grades=verdict.grade_counts(record)
        if record.options.n_draws and verdict.n_tested(record)
        else {},
        remarks=[each for each in verdict.method(record) if each not in gap_notes]
        + consequences.not_shrunken(record),
        options=asdict(record.options) | {"device": record.device, "version": record.version},
    )


def notebook_view(record: Record) -> str:
    return _render("notebook.html", **_verdict(record, _item_rows(record)))


def group_pages(
    index: Path, records: groups.Records, failures: Mapping[str | int, str]
) -> dict[Path, str]:
    folder = "groups" if index.stem in ("report", "index") else f"{file_name(index.stem)}-groups"
    links = {name: f"{folder}/{file_name(name)}.html" for name in records}
    pages = {
        index.parent / links[name]: report_page(record, name, index.name)
        for name, record in records.items()
    }
    positions = {
        fit.name: item for record in records.values() for item, fit in enumerate(record.items)
    }
    return pages | {
        index: _render(
            "groups.html",
            title="Screening by group",
            headline=groups.headline(records, failures),
            counts=groups.count_table(records).to_dict("records"),
            flagged=[positions[item] for item in groups.flag_table(records).index],
            links=links,
            failures=failures,
            agreeing=agreement_sentences(records),
            notes=groups.shared_notes(records),
            warnings=[
                Message(f"{name}: ", text)
                for name, record in records.items()
                for text in record.warnings
            ],
            overview=overview.by_group(records),
        )
    }


def comparison_page(table: pd.DataFrame) -> str:
    rows = {item: list(row) for item, row in table.iterrows()}
    return _render(
        "comparison.html",
        title="Six tests for DIF, side by side",
        methods=list(table.columns),
        rows=rows,
    )


def _verdict(record: Record, rows: list[tables.Row]) -> dict[str, Any]:
    return {
        "title": verdict.title(record),
        "scope": verdict.scope(record),
        "verdict": verdict.verdict(record),
        "outlook": consequences.outlook(record),
        "flagged": [rows[item] for item in record.worst_first],
        "warnings": record.warnings,
        "harder": words.harder_heading(record),
    }


def _item_rows(record: Record) -> list[tables.Row]:
    return [
        row
        | {
            "position": item,
            "heading": words.heading(record, item),
            "sentences": words.sentences(record, item),
            "effect": record.leading_split(item).effect.size if row["dif"] else None,
            "covariates": sorted({step.rule.covariate for step in record.splits[item]}),
            "harder": words.harder(record.items[item]),
            "for_whom": words.for_whom(record, item),
        }
        for item, row in enumerate(tables.item_rows(record))
    ]


def _effects_by_item(record: Record) -> list[list[tables.Row]]:
    rows, width = tables.effect_rows(record), len(record.covariates)
    return [rows[item * width : (item + 1) * width] for item in range(len(record.items))]


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def _worded(value: object) -> object:
    """Every value that a template shows passes through here, so that no remedy is left unworded."""
    return say(value) if isinstance(value, Message) else value


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ift_torch.report"),
        autoescape=True,
        finalize=_worded,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "version": __version__,
        "delta_note": verdict.DELTA_NOTE,
        "grade_words": verdict.GRADE_WORDS,
        "impact_note": consequences.IMPACT_NOTE,
        "shrunken_note": consequences.SHRUNKEN_NOTE,
        "moderate_note": groups.MODERATE_NOTE,
        "svg": svg,
        "bands": BANDS,
        "looks": overview.LOOKS,
    }
    environment.filters |= {"typeset": words.typeset, "chance": words.chance}
    return environment
