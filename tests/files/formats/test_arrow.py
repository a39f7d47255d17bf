import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

import ift_torch as ift

WRITERS = {"parquet": parquet.write_table, "feather": feather.write_feather}


@pytest.mark.parametrize("form", WRITERS)
def test_a_stored_range_is_an_id_only_if_it_fits_the_rows(form, tmp_path):
    path = tmp_path / f"a.{form}"
    table = pa.Table.from_pandas(pd.DataFrame({"q": [0, 1, 0, 1]}, pd.RangeIndex(1, 5, name="id")))
    WRITERS[form](table, path)
    assert ift.read_table(path).to_dict("list") == {"q": [0, 1, 0, 1], "id": [1, 2, 3, 4]}
    WRITERS[form](table.filter([False, True, False, True]), path)
    with pytest.warns(ift.IftWarning, match="index 'id' does not fit"):
        assert ift.read_table(path).to_dict("list") == {"q": [1, 1]}


@pytest.mark.parametrize("form", ["parquet", "feather", "csv", "xlsx", "sav", "rds"])
def test_every_column_of_a_table_can_be_edited(form, tmp_path):
    path = tmp_path / f"a.{form}"
    table = pd.DataFrame({"q": [0, 1], "x": [0.5, 1.5], "word": ["a", "b"]})
    if form in WRITERS:
        table = table.assign(
            day=pd.to_datetime(["2024-01-01", "2024-01-02"]), level=pd.Categorical(["a", "b"])
        )
        WRITERS[form](pa.Table.from_pandas(table), path)
    elif form == "csv":
        table.to_csv(path, index=False)
    elif form == "xlsx":
        table.to_excel(path, index=False)
    elif form == "sav":
        pytest.importorskip("pyreadstat").write_sav(table, path)
    else:
        pytest.importorskip("rdata").write_rds(path, table.astype({"word": object}))
    read = ift.read_table(path)
    for name in table:
        read.loc[0, name] = table.loc[1, name]
    assert (read.nunique() == 1).all()


@pytest.mark.parametrize("route", ["write_ipc", "write_parquet", "to_arrow"])
def test_the_categories_of_polars(route, tmp_path):
    """Their codes are unsigned, which pyarrow 16 cannot hand to pandas."""
    table = pl.DataFrame(
        {
            "sex": pl.Series(["m", "f", None, "m"], dtype=pl.Categorical),
            "books": pl.Series(["many", "few", "few", None], dtype=pl.Enum(["many", "few"])),
        }
    )
    if route == "to_arrow":
        read = ift.from_long(
            table.with_columns(id=pl.int_range(4), item=1, points=1).to_arrow(),
            "id",
            "item",
            "points",
        )[1]
    else:
        getattr(table, route)(tmp_path / "a")
        read = ift.read_table(tmp_path / "a")
    assert read["sex"].astype(object).fillna("").tolist() == ["m", "f", "", "m"]
    assert read["books"].cat.ordered
    assert read["books"].cat.codes.tolist() == [0, 1, 1, -1]
