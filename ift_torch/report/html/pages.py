"""Pages: the report, the index of a screening by group, a comparison, and a notebook's view."""

import html
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from ift_torch.advice import Message, say
from ift_torch.model import verdicts
from ift_torch.model.record import FirstSplit, Record
from ift_torch.report.figures import charts, overview
from ift_torch.report.figures.effects import BANDS, effects_of
from ift_torch.report.figures.gaps import AXIS, gap_chart
from ift_torch.report.figures.tree import trees_of
from ift_torch.report.html import svg
from ift_torch.report.tables import group_tables, result_tables
from ift_torch.report.text import (
    cautions,
    closing,
    consequences,
    flag_list,
    formats,
    gaps,
    grades,
    groups,
    impact,
    opening,
    who,
    words,
)
from ift_torch.report.text.agreement import Records, agreement_sentences
from ift_torch.report.writing import file_name
from ift_torch.version import __version__

POINTS_PER_CURVE = 61
# The axis of the flags' effects ends between these two, in delta units.
SHORTEST_AXIS = 2
LONGEST_AXIS = 6
OPTION = re.compile(r"(?<!\S)-{2}[a-z-]+")

Values = dict[str, Any]


def report_page(record: Record, group: object = None, index_page: str | None = None) -> str:
    """With `group`, it is that group's page, and links back to `index_page`."""
    values = _opening(record) | _flags(record) | _impact(record) | _all_items(record)
    if group is not None:
        values["title"] += f": {groups.group_name(record, group)}"
    return render(
        "report.html",
        **values,
        gap_chart=gap_chart(record),
        gap_axis=AXIS,
        index_page=index_page,
        not_compared=closing.not_compared(record, most=len(record.items)),
        advice=closing.advice(record),
        method=closing.method(record),
        source=closing.source(record),
        settings=closing.settings(record),
    )


def notebook_view(record: Record) -> str:
    return render("notebook.html", **_opening(record), zero_note=grades.zero_note(record))


def group_pages(index: Path, records: Records, failures: groups.Failures) -> dict[Path, str]:
    """The index page and each group's report, by their paths."""
    folder = "groups" if index.stem in ("report", "index") else f"{file_name(index.stem)}-groups"
    links = {name: f"{folder}/{file_name(name)}.html" for name in records}
    pages = {
        index.parent / links[name]: report_page(record, name, index.name)
        for name, record in records.items()
    }
    first = next(iter(records.values()), None)
    fits = [] if first is None else first.items
    positions = {fit.name: item for item, fit in enumerate(fits)}
    pages[index] = render(
        "groups.html",
        title=groups.title(records),
        headline=groups.headline(records, failures),
        cautions=groups.caution_sentences(records),
        failures=failures,
        agreeing=agreement_sentences(records),
        gap_heading=gaps.HEADING,
        gap_sentences=groups.gap_sentences(records),
        group_heading=groups.group_heading(records),
        counts=group_tables.count_table(records).to_dict("records"),
        counts_note=group_tables.counts_note(records),
        reading_notes=groups.reading_notes(records),
        links=links,
        fits=fits,
        flagged=[positions[item] for item in group_tables.items_to_review(records)],
        harder="" if first is None else words.harder_heading(first),
        for_whom={item: groups.for_whom(records, item) for item in range(len(fits))},
        overview=overview.by_group(records),
        warnings=groups.warnings(records),
        advice=groups.advice(records),
        method=groups.method(records),
        source=[] if first is None else closing.source(first),
    )
    return pages


def comparison_page(table: pd.DataFrame) -> str:
    return render(
        "comparison.html",
        title="Six tests for DIF, side by side",
        methods=list(table.columns),
        rows={item: list(row) for item, row in table.iterrows()},
    )


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(**values)


def _opening(record: Record) -> Values:
    flags = flag_list.flags(record)
    return {
        "title": opening.title(record),
        "scope": opening.scope(record),
        "headline": opening.headline(record),
        "explanation": opening.explanation(record),
        "cautions": cautions.sentences(record),
        "gap_heading": gaps.HEADING,
        "consequences": consequences.of_record(record),
        "warnings": cautions.other_warnings(record),
        "flags": flags,
        "is_review": record.is_review,
        "has_shrunken": any(flag.shrunken is not None for flag in flags),
        "has_subscales": record.subscales[0].name is not None,
        "harder": words.harder_heading(record),
    }


def _flags(record: Record) -> Values:
    """What the table of the flags and their sections need, beyond `flag_list.Flag`."""
    kept = [split for split in record.tried_splits if split.accepted]
    splitting = sorted({split.rule.covariate for split in kept})
    in_doubt = cautions.marks(record)
    fits = [record.items[item] for item in record.flagged]
    return {
        "items": {item: _flagged_item(record, item, in_doubt) for item in record.worst_first},
        "bar_reach": _bar_reach(flag_list.flags(record)),
        "splitting": {index: who.name_of(record.covariates, index) for index in splitting},
        "reading_notes": closing.reading_notes(record),
        "names_missing": any(split.rule.missing for split in kept),
        "has_separated": any(
            leaf.separated for fit in fits for leaf in fit.intercepts + fit.slopes
        ),
        "has_ratings": any(fit.is_ordered for fit in record.items),
        "has_p_values": any(fit.p_value is not None for fit in record.items),
        "is_adjusted": bool(record.options.p_adjust),
        "is_weighted": record.design.weighted,
    }


def _bar_reach(flags: Sequence[flag_list.Flag]) -> float:
    """The end of the axis of the effects. One huge effect must not flatten all other bars."""
    shrunken = [flag.shrunken for flag in flags if flag.shrunken is not None]
    largest = max(shrunken or [flag.effect or 0 for flag in flags], default=0)
    return min(max(math.ceil(largest), SHORTEST_AXIS), LONGEST_AXIS)


def _flagged_item(record: Record, item: int, in_doubt: Mapping[int, str]) -> Values:
    trees = trees_of(record, item)
    return {
        "heading": words.heading(record, item),
        "label": record.items[item].label,
        "finding": words.main_finding(record, item),
        "caution": in_doubt.get(item, ""),
        "further": flag_list.further(record, item),
        "is_doubtful": record.is_review and record.verdict(item) == verdicts.DOUBTFUL,
        "covariates": words.split_covariates(record, item),
        "trees": trees,
        "curves": charts.curves(record, item, POINTS_PER_CURVE),
        "needs_legend": len(trees.roots) > 1,
    }


def _impact(record: Record) -> Values:
    shown = []
    for part in impact.affected(record):
        splitting = sorted({split.rule.covariate for split in part.tried_splits if split.accepted})
        shown += [charts.shifts(part, covariate) for covariate in splitting]
    plain_levels = [
        who.in_level(part, level)
        for part in record.parts
        if part.impact is not None
        for level in part.impact.levels
    ]
    return {
        "impact_charts": shown,
        "impact_rows": list(zip(plain_levels, result_tables.impact_rows(record), strict=True)),
    }


def _all_items(record: Record) -> Values:
    compared = sorted({split.rule.covariate for split in record.first_splits or ()})
    marked = grades.of_items(record)
    is_graded = record.options.tests_splits and opening.n_tested(record) > 0
    return {
        "n_items": len(record.items),
        "has_effects": record.first_splits is not None,
        "item_rows": list(_item_rows(record, marked)),
        "grade_counts": grades.sentence(record) if is_graded else "",
        "grade_note": f"{grades.GRADE_NOTE} {grades.zero_note(record)}" if record.is_review else "",
        "overview": overview.by_covariate(record),
        "calibration": result_tables.calibration_rows(record),
        "effect_charts": [effects_of(record, covariate) for covariate in compared],
    }


def _item_rows(record: Record, marked_grades: list[str]) -> Iterator[Values]:
    """One for each item and covariate. Format 1 has no effects, and so one for each item."""
    found = {(split.item, split.rule.covariate): split for split in record.first_splits or ()}
    n_covariates = 1 if record.first_splits is None else len(record.covariates)
    for item, fit in enumerate(record.items):
        about_item = {
            "position": item,
            "fit": fit,
            "subscale": record.subscale_of[item].name,
            "is_flagged": bool(record.splits[item]),
            "verdict": record.verdict(item),
            "grade": marked_grades[item],
            "p_value": formats.item_p(fit),
            "at_floor": formats.item_is_at_floor(record, item),
        }
        small_levels = record.levels_not_compared(item)
        for covariate in range(n_covariates):
            labels = record.covariates[covariate].labels
            split = found.get((item, covariate))
            yield about_item | {
                "covariate": who.name_of(record.covariates, covariate),
                "split": split,
                "mh_effect": None if split is None else _mh_along_effect(split),
                "for_whom": "" if split is None else words.harder_side(record, split),
                "small_levels": [labels[level] for level in small_levels.get(covariate, ())],
            }


def _mh_along_effect(split: FirstSplit) -> float | None:
    """Signed so that it is positive where it agrees on who does worse."""
    if split.mh_effect and split.effect.harder == "L" and split.effect.crossing is None:
        return -split.mh_effect
    return split.mh_effect


def _worded(value: object) -> object:
    """Every value that a template shows passes through here, so no remedy is left unworded."""
    return say(value) if isinstance(value, Message) else value


def _options_unbroken(text: str) -> str:
    """The text as HTML. A browser would break a line after any hyphen of a command's option."""
    return OPTION.sub(r'<code class="option">\g<0></code>', html.escape(say(text)))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ift_torch.report.html"),
        autoescape=True,
        finalize=_worded,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "version": __version__,
        "svg": svg,
        "is_at_floor": formats.is_at_floor,
        "bands": BANDS,
        "looks": overview.LOOKS,
    }
    environment.filters |= {
        "typeset": formats.typeset,
        "options_unbroken": _options_unbroken,
        "chance": formats.chance,
        "p_value": formats.p_value,
        "signed": formats.signed,
        "thousands": "{:,}".format,
    }
    return environment
