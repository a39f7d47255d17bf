"""SPSS, Stata and SAS files, with their value labels and declared missing values."""

import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from ift_torch.data.covariates import label_of
from ift_torch.data.responses import VALUE_CODES
from ift_torch.errors import InputError, import_extra, listing

PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}
_SCORING = re.compile(r"correct|wrong|credit|solved", re.I)
FEWEST_ITEMS_SHARING_LABELS = 4


def read_labelled(content: bytes, name: str, form: str, notes: list[str]) -> pd.DataFrame:
    table, labels, measures = _read(content, name, form)
    shared = Counter(tuple(each.items()) for each in labels.values())
    codes, assumed = {}, []
    for column, label_by_code in labels.items():
        present = sorted(table[column].dropna().unique())
        is_item = {0, 1} <= set(label_by_code) and (
            _SCORING.search(str(label_by_code[1]))
            or (shared[tuple(label_by_code.items())] >= FEWEST_ITEMS_SHARING_LABELS and present[:2] != [1, 2])
        )
        unlabelled = [code for code in present if code not in label_by_code]
        measure = measures.get(column, "unknown")
        # Items stay numbers, and so do measurements that label only a few of their values.
        if is_item or (2 * len(unlabelled) > len(present)) or (unlabelled and measure == "scale"):
            continue
        names = _distinct_names(present, label_by_code)
        ordered = len(present) > 2 and measure != "nominal" and not any(isinstance(code, str) for code in present)
        table[column] = pd.Categorical(table[column].map(names), list(names.values()), ordered=ordered)
        codes[column] = {label: label_of(code) for code, label in names.items()}
        if ordered and measure == "unknown":
            assumed.append(column)
    if assumed:
        notes.append(f"Labels are taken as ordered by their codes in: {listing(assumed)}. If not so, use --nominal.")
    table.attrs = {VALUE_CODES: codes} if codes else {}
    return table


def _read(content: bytes, name: str, form: str) -> tuple[pd.DataFrame, dict[str, Any], dict[str, str]]:
    pyreadstat = import_extra("pyreadstat", "stat", f"Reading {PROGRAMS[form]} files")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "data")
        copy.write_bytes(content)
        try:
            table, meta = getattr(pyreadstat, f"read_{form}")(str(copy))
            labels = meta.variable_value_labels
            if PROGRAMS[form] == "SAS" and (catalog := _sas_catalog(Path(name))):
                formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
                labels = {column: formats[key] for column, key in meta.variable_to_label.items() if key in formats}
        except Exception as error:  # the readers of binary formats raise all sorts on damaged files
            raise InputError(f"Cannot read {name} as {PROGRAMS[form]} data ({error}). Save it again.") from None
    return table, {column: each for column, each in labels.items() if column in table}, meta.variable_measure


def _sas_catalog(data: Path) -> Path | None:
    """SAS keeps value labels in a file beside the data."""
    catalogs = (data.with_suffix(".sas7bcat"), data.with_name("formats.sas7bcat"))
    return next((catalog for catalog in catalogs if catalog.is_file()), None)


def _distinct_names(present: list[Any], label_by_code: dict[Any, str]) -> dict[Any, str]:
    names = {code: str(label_by_code.get(code, "")).strip() or label_of(code) for code in present}
    uses = Counter(names.values())
    return {code: name if uses[name] == 1 else f"{name} ({label_of(code)})" for code, name in names.items()}
