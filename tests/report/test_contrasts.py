"""The command `contrasts`, its page in a real browser, and `plot_contrasts`."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from rates import contrast_designs

import ift_torch as ift
from ift_torch.report.contrasts import chance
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
    assert lengths == pytest.approx(2 * 1.959964 * rows["mh_std_error"].to_numpy())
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


def test_the_workbook_has_every_row_and_keeps_text_as_text(persons, tmp_path):
    table = table_of(persons, p_adjust="bh", clusters=np.arange(len(persons)) % 40)
    ift.report_contrasts(table, tmp_path / "a.xlsx")
    sheets = pd.read_excel(tmp_path / "a.xlsx", sheet_name=None)
    names = {
        "Item": "item",
        "Covariate": "variable",
        "Focal": "focal",
        "Reference": "reference",
        "Category": "category",
        "Focal persons": "n_focal",
        "Reference persons": "n_reference",
        "Delta": "mh_delta",
        "Standard error": "mh_std_error",
        "Degrees of freedom": "df",
        "p": "p_value",
        "Adjusted p": "p_adjusted",
        "SMD": "smd",
        "SMD / SD": "smd_sd",
        "RMSD": "rmsd",
        "Pooled RMSD": "rmsd_pooled",
        "Pooled MD": "md_pooled",
    }
    pd.testing.assert_frame_equal(sheets["All rows"].rename(columns=names), table, check_like=True)
    findings = table[table["category"].str.match("[BC]")]
    assert sorted(sheets["Findings"]["Delta"]) == pytest.approx(sorted(findings["mh_delta"]))
    is_harder = sheets["Findings"]["The item is"].str.startswith("harder")
    assert is_harder.equals(sheets["Findings"]["Delta"] < 0)
    assert sheets["Counts"].select_dtypes("number").sum(axis=1).eq(8).all()


def test_python_and_the_command_write_the_same_page(contrasts, persons, tmp_path):
    contrasts()
    ift.report_contrasts(table_of(persons), tmp_path / "page.html")
    ours, theirs = (
        path.read_text(encoding="utf-8").partition("How it was made")[0]
        for path in (tmp_path / "page.html", tmp_path / "out/report.html")
    )
    assert ours == theirs
    assert (tmp_path / "out/contrasts.xlsx").exists()


def test_a_table_that_is_no_table_of_contrasts_is_refused(persons, tmp_path):
    with pytest.raises(ift.InputError, match="It lacks: mh_delta"):
        ift.report_contrasts(table_of(persons).drop(columns="mh_delta"), tmp_path / "a.html")


def test_the_caution_of_a_gap_stands_beside_the_headline(tmp_path):
    with pytest.warns(ift.IftWarning, match="differ in the matching score"):
        table = ift.contrasts(**contrast_designs.two_groups(3, "3PL", n_items=10, gap=2))
    ift.report_contrasts(table, tmp_path / "a.html")
    verdict = (tmp_path / "a.html").read_text(encoding="utf-8").partition("<h2>")[0]
    assert "<strong>Caution.</strong>" in verdict


@pytest.mark.parametrize("family", ["2PL", "Ratings"])
def test_the_findings_expected_by_chance_are_those_of_data_without_dif(family):
    found = np.zeros(2)
    expected = np.zeros(2)
    for seed in range(8):
        rng = np.random.default_rng(seed)
        responses = contrast_designs.responses(rng, family, rng.normal(size=400), 40)
        table = ift.contrasts(responses, {f"x{i}": rng.random(400) < 0.25 for i in range(6)})
        worst = table["category"].str[0].groupby(table["item"]).max()
        found += [(worst == "C").sum(), (worst == "B").sum()]
        expected += chance.expected_items(table)
    assert found.sum() > 40
    assert (np.abs(found - expected) < 3 * np.sqrt(expected)).all()
