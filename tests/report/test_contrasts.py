"""The command `contrasts`, its page in a real browser, and `plot_contrasts`."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ift_torch as ift
from tests.contrast.test_contrasts import assessment

HOSTILE = "=1+1, <img src=x onerror=alert(1)> $a^$"


@pytest.fixture(scope="module")
def persons():
    responses, covariates = assessment(1500)
    covariates["language"] = covariates["language"].replace("b", HOSTILE)
    return responses.join(covariates).assign(year=np.arange(1500) % 2 + 2022)


@pytest.fixture
def contrasts(persons, run, tmp_path):
    persons.to_csv(tmp_path / "a.csv", index=False)
    common = ["--items", "q*", "--covariates", "language,sex", "--out", tmp_path / "out"]
    return lambda *flags: run("contrasts", tmp_path / "a.csv", *common, *flags)


def table_of(persons, **options):
    return ift.contrasts(persons.filter(regex="^q"), persons[["language", "sex"]], **options)


def test_the_command_writes_the_table_and_its_counts(contrasts, persons, tmp_path):
    status, output, _ = contrasts("--reference", f"language={HOSTILE},SEX=Boy", "--purify")
    expected = table_of(persons, reference={"language": HOSTILE, "sex": "boy"}, purify=True)
    written = pd.read_csv(tmp_path / "out/contrasts.csv")
    assert status == 0
    assert written["reference"].unique().tolist() == [f"'{HOSTILE}", "boy"]
    pd.testing.assert_frame_equal(
        written.drop(columns="reference"), expected.drop(columns="reference")
    )
    counts = pd.read_csv(tmp_path / "out/counts.csv").set_index("focal")
    crossed = pd.crosstab(expected["focal"], expected["category"])
    assert (counts.loc[crossed.index, crossed.columns] == crossed).all(axis=None)
    assert counts.select_dtypes("number").sum(axis=1).eq(8).all()
    assert f"easier for language = a than for {HOSTILE}" in output


def test_by_gives_each_groups_own_table_and_a_failure_stops_no_other(contrasts, persons, tmp_path):
    status, output, _ = contrasts("--by", "year", "--json")
    rows = pd.DataFrame(json.loads(output)["contrasts"])
    assert status == 0
    for year, of_year in persons.groupby("year"):
        ours = rows[rows["group"] == year].drop(columns="group").reset_index(drop=True)
        pd.testing.assert_frame_equal(ours, table_of(of_year))

    lacking = persons[(persons["year"] == 2022) | (persons["language"] != "a")]
    lacking.to_csv(tmp_path / "a.csv", index=False)
    status, _, errors = contrasts("--by", "year", "--reference", "language=a")
    assert status == 1
    assert "Group 2023 failed: Covariate 'language' has no level 'a'" in errors
    assert set(pd.read_csv(tmp_path / "out/counts.csv")["group"]) == {2022}


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("boy", "names no covariate"),
        ("sex=man", "Choose from: boy, girl"),
        ("sx=boy", "mean 'sex'"),
    ],
)
def test_a_wrong_reference_is_refused(contrasts, reference, message):
    status, _, errors = contrasts("--reference", reference)
    assert status == 2
    assert message in errors


def test_the_page_has_the_counts_the_findings_the_map_and_every_row(
    page, contrasts, persons, tmp_path
):
    contrasts()
    table = table_of(persons)
    page.goto((tmp_path / "out/report.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert page.locator("#counts tbody th").all_inner_texts() == list(table["focal"].unique())
    assert (
        f"for language = {HOSTILE} than for all others"
        in page.locator("#first tbody tr").first.inner_text()
    )

    cell = page.locator("#map tbody tr").first.locator("td").first
    red, _, blue = json.loads(
        cell.evaluate("c => getComputedStyle(c).backgroundColor")[3:].translate(
            str.maketrans("()", "[]")
        )
    )
    assert table.iloc[0][["item", "focal", "category"]].tolist() == ["q1", HOSTILE, "C-"]
    assert cell.inner_text() == "C-"
    assert red > blue + 100

    page.locator("#rows summary").click()
    page.locator("#rows").get_by_role("button", name="Delta").click()
    by_delta = table.sort_values("mh_delta", ascending=False)
    assert page.locator("#rows tbody th").all_inner_texts() == list(by_delta["item"])


def test_the_heat_map_and_the_intervals_show_the_table(persons):
    table = table_of(persons)
    figure = ift.plot_contrasts(table, "language", "smd_sd")
    figure.canvas.draw()
    values = table.query("variable == 'language'").pivot(
        index="item", columns="focal", values="smd_sd"
    )
    assert figure.axes[0].images[0].get_array().data == pytest.approx(
        values.clip(-0.5, 0.5).to_numpy()
    )

    ax = Figure().subplots()
    assert ift.plot_contrasts(table, "sex", ax=ax) is ax.figure
    rows = table.query("variable == 'sex'").sort_values("mh_delta")
    assert [label.get_text() for label in ax.get_yticklabels()] == list(rows["item"])
    lengths = [np.ptp(line[:, 0]) for line in ax.collections[0].get_segments()]
    assert lengths == pytest.approx(2 * 1.96 * rows["mh_std_error"].to_numpy())
    with pytest.raises(ift.InputError, match="Did you mean 'sex'"):
        ift.plot_contrasts(table, "sx")


def test_the_labels_of_200_items_and_80_countries_do_not_overlap():
    cells = pd.MultiIndex.from_product([range(200), range(80)], names=["item", "focal"])
    table = cells.to_frame(index=False).assign(
        variable="country", reference="rest", mh_delta=0.0, mh_std_error=1.0, category="A"
    )
    ax = ift.plot_contrasts(table, "country").axes[0]
    for labels, n_labels in ((ax.get_yticklabels(), 200), (ax.get_xticklabels(), 80)):
        assert len(labels) == n_labels
        assert labels[0].get_fontsize() > 6
        assert not labels[0].get_window_extent().overlaps(labels[1].get_window_extent())
