"""Pages: the report, the index of a screening by group, a comparison, and the view in a notebook."""

import base64
import io
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from ift_torch.model.record import Record
from ift_torch.report import groups, tables, verdict, words
from ift_torch.report.agreement import agreement_sentences
from ift_torch.report.writing import file_name
from ift_torch.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIXELS_PER_INCH = 104  # draws the figures' 9-point text at 13 pixels


def report_page(record: Record, group: object = None, index_page: str | None = None) -> str:
    from ift_torch.report.plots.curves import plot_curves
    from ift_torch.report.plots.effects import plot_effects
    from ift_torch.report.plots.overview import plot_overview
    from ift_torch.report.plots.tree import plot_tree

    rows = _item_rows(record)
    for item in record.flagged:
        rows[item] |= {"tree": _image(plot_tree(record, item, None)), "curves": _image(plot_curves(record, item, None))}
    compared = sorted({split.rule.covariate for split in record.first_splits or ()})
    return _render(
        "report.html",
        **_verdict(record, rows),
        group=group,
        index_page=index_page,
        rows=rows,
        effects=_effects_by_item(record),
        effect_plots={record.covariates[index].name: _image(plot_effects(record, index, None)) for index in compared},
        covariates=[covariate.name for covariate in record.covariates] if record.first_splits is not None else [],
        has_ratings=any(item.is_ordered for item in record.items),
        has_p_values=any(item.p_value is not None for item in record.items),
        is_adjusted=bool(record.options.p_adjust),
        is_weighted=record.design.weighted,
        cautions=[*verdict.chance_advice(record), *verdict.lacking(record)],
        not_compared=verdict.not_compared(record, most=len(record.items)),
        overview=_image(plot_overview(record, None)),
        grades=verdict.grade_counts(record) if record.options.n_draws and verdict.n_tested(record) else {},
        remarks=verdict.method(record),
        options=asdict(record.options) | {"device": record.device, "version": record.version},
    )


def notebook_view(record: Record) -> str:
    return _render("notebook.html", **_verdict(record, _item_rows(record)))


def group_pages(index: Path, records: groups.Records, failures: Mapping[str | int, str]) -> dict[Path, str]:
    from ift_torch.report.plots.overview import plot_groups

    folder = "groups" if index.stem in ("report", "index") else f"{file_name(index.stem)}-groups"
    links = {name: f"{folder}/{file_name(name)}.html" for name in records}
    pages = {index.parent / links[name]: report_page(record, name, index.name) for name, record in records.items()}
    positions = {fit.name: item for record in records.values() for item, fit in enumerate(record.items)}
    return pages | {
        index: _render(
            "groups.html",
            title="Screening by group",
            headline=groups.headline(records, failures),
            counts=groups.count_table(records).to_dict("records"),
            flags={item: list(row) for item, row in groups.flag_table(records).iterrows()},
            positions=positions,
            links=links,
            failures=failures,
            agreeing=agreement_sentences(records),
            notes=groups.shared_notes(records),
            warnings=[f"{name}: {text}" for name, record in records.items() for text in record.warnings],
            overview=_image(plot_groups(records, None)),
        )
    }


def comparison_page(table: pd.DataFrame) -> str:
    rows = {item: list(row) for item, row in table.iterrows()}
    return _render("comparison.html", title="Six tests for DIF, side by side", methods=list(table.columns), rows=rows)


def _verdict(record: Record, rows: list[tables.Row]) -> dict[str, Any]:
    return {
        "title": verdict.title(record),
        "scope": verdict.scope(record),
        "verdict": verdict.verdict(record),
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
            "effect": record.worst_split(item).effect.size if row["dif"] else None,
            "for_whom": words.for_whom(record, item),
        }
        for item, row in enumerate(tables.item_rows(record))
    ]


def _effects_by_item(record: Record) -> list[list[tables.Row]]:
    rows, width = tables.effect_rows(record), len(record.covariates)
    return [rows[item * width : (item + 1) * width] for item in range(len(record.items))]


def _image(figure: "Figure") -> dict[str, Any]:
    """The figure as an SVG image. Its text stays text, so the browser's fonts cover any script."""
    import matplotlib

    svg = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ift", "savefig.bbox": None}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    width, height = (round(inches * PIXELS_PER_INCH) for inches in figure.get_size_inches())
    return {
        "source": "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode(),
        "width": width,
        "height": height,
    }


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ift_torch.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "version": __version__,
        "delta_note": verdict.DELTA_NOTE,
        "grade_words": verdict.GRADE_WORDS,
    }
    return environment
