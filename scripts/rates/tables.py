"""Markdown tables for the scripts that measure error rates."""

from collections.abc import Iterable, Mapping

import pandas as pd


def mean_and_error(values: Iterable[float]) -> str:
    """The mean over replications, with its Monte Carlo standard error."""
    known = pd.Series(list(values), dtype=float).dropna()
    return f"{known.mean():z.3f} ({known.sem():.3f})" if len(known) else ""


def markdown(rows: Iterable[Mapping[str, object]]) -> str:
    rows = list(rows)
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
