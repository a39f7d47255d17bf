"""Whatever holds the user's columns, as DataFrames whose rows describe the same persons."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ift_torch.data.facts import FAULTS, UNCLEAR, fact
from ift_torch.errors import InputError, listing

# The name of an index that holds row numbers, for a part of a larger table.
ROW_NUMBER = "ift_row"


class Unclear(Exception):
    """A column can be read in two ways."""


def refuse_if_unclear(column: pd.Series) -> None:
    """Raise the error that the reader of a file put off until the column is used."""
    if fault := fact(column, FAULTS):
        raise InputError(fault)
    message = fact(column, UNCLEAR)
    if message and pd.api.types.infer_dtype(column) == "string":
        raise InputError(message)


def as_table(data: Any, what: str, stem: str) -> pd.DataFrame:
    """`data` as a DataFrame. Columns without names are called `stem`1, `stem`2 and so on."""
    if isinstance(data, Mapping):
        table = _from_mapping(data, what)
    else:
        data = _from_other_library(data)
        if isinstance(data, pd.DataFrame):
            table = data
        elif isinstance(data, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            series = pd.Series(data)
            table = series.to_frame(f"{stem}1" if series.name is None else series.name)
            table.attrs = getattr(data, "attrs", {})
        else:
            table = _from_array(data, what, stem)
    names = pd.Index([str(name) for name in table.columns])
    if names.has_duplicates:
        raise InputError(
            f"Column names are repeated in {what}: {listing(names[names.duplicated()].unique())}. "
            "Give each column a name of its own."
        )
    return table


def aligned_tables(inputs: Mapping[str, tuple[Any, str]]) -> dict[str, pd.DataFrame]:
    """Each input, given as (data, stem), with its rows in the order of the first."""
    tables = {
        what: as_table(data, what, stem)
        for what, (data, stem) in inputs.items()
        if data is not None
    }
    first = next(iter(inputs))
    if first not in tables:
        raise InputError(f"{first} is None. Give a DataFrame, an array or a tensor.")
    for what, table in tables.items():
        if len(table) != len(tables[first]) and table.shape[1]:
            raise InputError(
                f"The lengths differ: {len(tables[first]):,} rows in {first} and "
                f"{len(table):,} in {what}. Give one row per person in each."
            )
    indexed = [what for what in tables if _has_index(inputs[what][0])]
    for what in indexed[1:]:
        reference = tables[indexed[0]].index
        if indexed[0] != first and not tables[what].index.equals(reference):
            raise InputError(
                f"The indexes of {indexed[0]} and {what} differ, and {first} has none to settle "
                f"the order. Pass {first} as a DataFrame, or put all inputs in one order."
            )
        tables[what] = _align(tables[what], reference, what, indexed[0])
    return tables


def one_column(table: pd.DataFrame, what: str) -> pd.Series:
    if table.shape[1] != 1:
        raise InputError(f"{what} has {table.shape[1]} columns. Give one value per person.")
    return table.iloc[:, 0]


def where(column: pd.Series, position: int) -> str:
    """Words that let the user find a row again."""
    label = column.index[position]
    if column.index.name == ROW_NUMBER:
        return f"row {label}"
    if str(label) == str(position):
        return f"row {position + 1}"
    return f"row {position + 1} (index {label})"


def plain_name(name: Any) -> str | int:
    """A column's name in a form that JSON can hold."""
    is_number = isinstance(name, int | np.integer) and not isinstance(name, bool)
    return int(name) if is_number else str(name)


def from_arrow(data: Any) -> Any:
    """An Arrow table as a DataFrame, or an Arrow column as a Series."""
    import pyarrow as pa

    if not isinstance(data, pa.Table):
        return _with_plain_categories(data).to_pandas()
    for position, field in enumerate(data.schema):
        if pa.types.is_dictionary(field.type):
            column = _with_plain_categories(data.column(position))
            data = data.set_column(position, field.name, column)
    return data.to_pandas()


def _with_plain_categories(column: Any) -> Any:
    """Polars writes categories with unsigned codes and as string views.

    Old releases of Arrow can hand neither to pandas, nor cast them, so each chunk is built anew.
    """
    import pyarrow as pa

    if not pa.types.is_dictionary(column.type):
        return column
    level_type = column.type.value_type
    if level_type == pa.string_view():
        level_type = pa.large_string()
    is_ordered = column.type.ordered
    chunks = []
    for chunk in getattr(column, "chunks", [column]):
        levels = chunk.dictionary
        if levels.type != level_type:
            levels = pa.array(levels.to_pylist(), level_type)
        codes = chunk.indices.cast(pa.int32())
        chunks.append(pa.DictionaryArray.from_arrays(codes, levels, ordered=is_ordered))
    return pa.chunked_array(chunks, pa.dictionary(pa.int32(), level_type, is_ordered))


def _has_index(data: Any) -> bool:
    if isinstance(data, Mapping):
        return any(isinstance(column, pd.Series) for column in data.values())
    return isinstance(data, pd.DataFrame | pd.Series)


def _align(table: Any, index: pd.Index, what: str, reference: str) -> Any:
    """The table in the order of `index`, which is that of the input called `reference`."""
    if table.index.equals(index):
        return table
    if index.is_unique and table.index.is_unique:
        positions = table.index.get_indexer(index)
        if (positions >= 0).all():
            return table.iloc[positions]
        cause = f"{listing(index[positions < 0], 3)} of {reference} not found in {what}"
    else:
        cause = "labels are repeated"
    raise InputError(
        f"The index of {what} does not match that of {reference} ({cause}). Give both the same "
        "index, or call .reset_index(drop=True) on both if their rows are in the same order."
    )


def _from_other_library(data: Any) -> Any:
    """Tensors, Polars and Arrow data as NumPy or pandas, without importing their libraries."""
    # Data cannot come from a library that was never imported.
    torch = sys.modules.get("torch")
    polars = sys.modules.get("polars")
    arrow = sys.modules.get("pyarrow")
    if torch and isinstance(data, torch.Tensor):
        tensor = data.detach().cpu()
        if tensor.dtype in (torch.bfloat16, torch.float16):
            tensor = tensor.float()
        return tensor.numpy()
    if polars and isinstance(data, polars.LazyFrame):
        data = data.collect()
    if polars and isinstance(data, polars.DataFrame):
        return pd.DataFrame({column.name: _from_other_library(column) for column in data})
    if polars and isinstance(data, polars.Series):
        values = data.to_numpy()
        if data.dtype == polars.Enum:
            values = pd.Categorical(values, list(data.dtype.categories), ordered=True)
        return pd.Series(values, name=data.name or None)
    if arrow and isinstance(data, arrow.Table | arrow.Array | arrow.ChunkedArray):
        return from_arrow(data)
    return data


def _from_mapping(data: Mapping[Any, Any], what: str) -> pd.DataFrame:
    if not data:
        return pd.DataFrame()
    names_clash = len(set(map(str, data))) < len(data)
    if names_clash or any(column is None for column in data.values()):
        raise InputError(f"Every entry of {what} needs a name of its own and one value per person.")
    tables = aligned_tables({f"{what}[{name!r}]": (column, "x") for name, column in data.items()})
    columns = [one_column(table, label) for label, table in tables.items()]
    indexes = [
        column.index
        for column, given in zip(columns, data.values(), strict=True)
        if _has_index(given)
    ]
    arrays = {name: column.array for name, column in zip(data, columns, strict=True)}
    return pd.DataFrame(arrays, index=indexes[0] if indexes else None)


def _from_array(data: Any, what: str, stem: str) -> pd.DataFrame:
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data.astype(object))
    # Lists go through objects, or NumPy would turn the numbers beside a text into text.
    array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
    if array.dtype.names:
        return pd.DataFrame(array)
    ragged = array.ndim == 1 and array.dtype == object and any(np.ndim(cell) for cell in array[:1])
    if array.ndim not in (1, 2) or ragged:
        hint = " To read a file, call ift.read_table first." if isinstance(data, str) else ""
        raise InputError(
            f"{what} is not a table. Give a DataFrame, array or tensor with one row per person, "
            f"all rows of equal length.{hint}"
        )
    array = np.asarray(array[:, None] if array.ndim == 1 else array)
    names = [f"{stem}{position + 1}" for position in range(array.shape[1])]
    table = pd.DataFrame(array, columns=names, copy=False)
    return table.infer_objects() if array.dtype == object else table
