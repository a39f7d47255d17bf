"""Every column of the workbook, the CSV files and the page's tables, against the result's tables.

Each test first asserts which columns there are, so that a new one cannot go unchecked.
"""

import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.report.html.pages import comparison_page
from tests.contrast.test_contrasts import assessment
from tests.helpers import answers

SUBSCALES = {"first": [f"q{i}" for i in range(1, 8)], "second": [f"q{i}" for i in range(8, 15)]}


@pytest.fixture(scope="module")
def inputs():
    """The sides differ in size, the DIF goes both ways, and q1 has two splits."""
    rng = np.random.default_rng(0)
    persons = pd.DataFrame(
        {
            "sex": rng.choice(["boy", "girl"], 4000, p=[0.35, 0.65]),
            "home": rng.choice(["city", "land"], 4000, p=[0.7, 0.3]),
        }
    )
    log_odds = rng.normal(size=(4000, 1)) + np.linspace(-0.6, 0.6, 14)
    log_odds[:, [0, 2, 8]] += np.outer(persons["sex"] == "girl", [1.6, -1.0, 0.8])
    log_odds[:, [0, 10]] += np.outer(persons["home"] == "land", [0.9, -1.2])
    responses = answers(rng, log_odds).set_axis([f"q{i}" for i in range(1, 15)], axis=1)
    return responses.mask(rng.random(log_odds.shape) < 0.05), persons


@pytest.fixture(scope="module")
def screened(inputs):
    options = {"score_model": "irt", "p_adjust": "bh", "subscales": SUBSCALES}
    result = ift.screen(*inputs, weights=1 + np.arange(4000) % 3, **options)
    assert result.splits.groupby("item").size().to_dict() == {"q1": 3, "q3": 1, "q9": 1, "q11": 1}
    return result


@pytest.fixture(scope="module")
def by_year(inputs):
    year = np.where(np.arange(4000) < 3600, 2022, 2023)
    return ift.screen_groups(*inputs, by=year, max_depth=1)


@pytest.fixture(scope="module")
def leading(screened):
    """For each flagged item, in the order to review them, its first split."""
    firsts = screened.splits.groupby("item").head(1).set_index("item")
    return firsts.sort_values(["chance_moderate", "shrunken_effect"], ascending=False)


def assert_columns(shown, expected, digits=None):
    assert list(shown.columns) == list(expected)
    for name, values in expected.items():
        values = pd.Series(list(values))
        if pd.api.types.is_float_dtype(values):
            tolerance = 1e-12 if digits is None else 0.51 * 10.0 ** -digits.get(name, 2)
            ours = pd.to_numeric(shown[name]).to_numpy(float)
            assert ours == pytest.approx(values.to_numpy(), abs=tolerance, nan_ok=True), name
        else:
            assert shown[name].fillna("").astype(str).tolist() == list(map(str, values)), name


def yes_or_no(values):
    return np.where(values, "yes", "no")


def worse_and_better(split, inputs):
    """The two levels of a split, and how many of each saw the item."""
    responses, persons = inputs
    sizes = persons[split.variable][responses[split.Index].notna()].value_counts()
    (worse,) = (level for level in sizes.index if level in split.harder_for)
    (better,) = sizes.index.drop(worse)
    return worse, better, sizes[worse], sizes[better]


def test_the_sheet_of_flags(screened, leading, inputs, tmp_path):
    screened.to_excel(tmp_path / "a.xlsx")
    sheet = pd.read_excel(tmp_path / "a.xlsx", "Flags")
    items = screened.items.loc[leading.index]
    sides = [worse_and_better(split, inputs) for split in leading.itertuples()]
    worse, better, n_worse, n_better = zip(*sides, strict=True)
    further = sheet.pop("Further findings").fillna("")
    assert [text.count("Among") for text in further] == [2 * (i == "q1") for i in leading.index]
    nothing = [np.nan] * len(leading)
    at_floor = leading["p_value"] * (1 + leading["n_draws"]) < 1.5
    expected = {
        "Order": range(1, 5),
        "Item": leading.index,
        "Subscale": items["subscale"],
        "Harder for": leading["variable"] + " = " + list(worse),
        "Compared with": [f'"{level}"' for level in better],
        "Grade": items["grade"],
        "Chance of moderate or large DIF": leading["chance_moderate"],
        **dict.fromkeys(["Decision", "Reason", "Reviewer"], nothing),
        "Effect": leading["effect"],
        "95% interval, from": leading["effect_low"],
        "95% interval, to": leading["effect_high"],
        "Shrunken effect": leading["shrunken_effect"],
        "p": items["p_value"],
        "Adjusted p": items["p_adjusted"],
        "p is the smallest possible": np.where(at_floor, "yes", ""),
        "Persons affected": n_worse,
        "Persons compared with": n_better,
    }
    assert_columns(sheet, expected)


def test_the_sheet_of_all_items(screened, tmp_path):
    screened.to_excel(tmp_path / "a.xlsx")
    items = screened.items
    largest = screened.effects.sort_values("effect").groupby("item").tail(1).set_index("item")
    largest = largest.loc[items.index]
    expected = {
        "Item": items.index,
        "Subscale": items["subscale"],
        "Flagged": yes_or_no(items["dif"]),
        "Grade": items["grade"],
        "Effect": largest["effect"],
        "Harder for": largest["harder_for"].map(in_words),
        "p": items["p_value"],
        "Adjusted p": items["p_adjusted"],
        "Persons": items["n"],
        "Part of the score": yes_or_no(items.index.isin(screened.anchors)),
    }
    assert_columns(pd.read_excel(tmp_path / "a.xlsx", "All items"), expected)


def in_words(rule):
    return re.sub(r" in \{(.*)\}", r" = \1", rule)


def test_the_workbook_of_groups_has_the_rows_of_each_groups_own(by_year, tmp_path):
    by_year.to_excel(tmp_path / "all.xlsx")
    together = pd.read_excel(tmp_path / "all.xlsx", sheet_name=None)
    flags = together["Flags"]
    n_groups = by_year.items.groupby("item")["dif"].sum()
    assert flags["Groups that flag it"].tolist() == n_groups[flags["Item"]].tolist()
    for year, result in by_year.results.items():
        result.to_excel(tmp_path / "one.xlsx")
        for name in ("Flags", "All items"):
            alone = pd.read_excel(tmp_path / "one.xlsx", name, index_col="Item")
            alone = alone.drop(columns="Order", errors="ignore")
            rows = together[name].query(f"Group == {year}").set_index("Item")
            assert len(rows) == len(alone)
            pd.testing.assert_frame_equal(
                rows.loc[alone.index, alone.columns], alone, check_dtype=False
            )


@pytest.mark.parametrize("fixture", ["screened", "by_year"])
def test_the_csv_files(fixture, request, run, tmp_path):
    result = request.getfixturevalue(fixture)
    result.save(tmp_path / "a.json")
    run("report", tmp_path / "a.json", "--out", tmp_path / "out")
    names = {"items", "tests", "splits", "leaves", "effects", "impact"}
    names |= {"calibration"} if fixture == "screened" else {"flags", "agreement"}
    assert {path.stem for path in (tmp_path / "out").glob("*.csv")} == names
    for name in names:
        if hasattr(result, name):
            table = getattr(result, name)
        else:
            tables = {year: getattr(each, name) for year, each in result.results.items()}
            table = pd.concat(tables, names=["group"]).reset_index("group")
        table = table.reset_index(drop=table.index.name is None)
        expected = pd.read_csv(io.StringIO(table.to_csv(index=False)))
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / f"out/{name}.csv"), expected)


class Tables(HTMLParser):
    """A page's tables by their ids, with the text that a reader sees in each cell."""

    def __init__(self, page):
        super().__init__()
        self.rows = {}
        self.is_in_cell = False
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        if tag == "table":
            self.table = self.rows.setdefault(dict(attributes).get("id"), [])
        elif tag == "tr":
            self.table.append([])
        elif tag in ("th", "td"):
            self.table[-1].append("")
            self.is_in_cell = True
        elif tag == "small":
            self.is_in_cell = False  # The rest of a heading is a hint, or an axis.

    def handle_endtag(self, tag):
        self.is_in_cell &= tag not in ("th", "td")

    def handle_data(self, text):
        if self.is_in_cell:
            self.table[-1][-1] += text

    def __getitem__(self, name):
        heads, *rows = ([" ".join(cell.split()) for cell in row] for row in self.rows[name])
        return pd.DataFrame(rows, columns=heads).replace("", None)


def tables_of(result, tmp_path):
    result.to_html(tmp_path / "report.html")
    return Tables((tmp_path / "report.html").read_text(encoding="utf-8"))


def as_numbers(table, *names):
    """Signs such as < and % are taken off."""
    return table.assign(**{name: table[name].str.strip("<>≤% ") for name in names})


def thousands(counts):
    return [f"{count:,}" for count in counts]


DIGITS = {"Chance": -0.3, "In standard deviations": 3}


def test_the_page_of_flags(screened, leading, tmp_path):
    tables = tables_of(screened, tmp_path)
    assert set(tables.rows) == {"flagged", "levels", "all", "overview", "calibration", None}
    items = screened.items.loc[leading.index]
    expected = {
        "Item": leading.index,
        "Subscale": items["subscale"],
        "Grade": items["grade"],
        "Harder for": leading["harder_for"].map(in_words),
        "Effect": leading["effect"],
        "Shrunken effect": leading["shrunken_effect"],
        "Chance": 100 * leading["chance_moderate"],
    }
    digits = DIGITS | {"Effect": 1, "Shrunken effect": 1}
    assert_columns(as_numbers(tables["flagged"], "Chance"), expected, digits)

    further = screened.splits.query("item == 'q1'")[1:]
    expected = {
        "Grade": further["grade"],
        "Harder for": further["harder_for"].map(in_words)
        + further["node"].map(lambda node: f" (among {in_words(node)})"),
        "Effect": further["effect"],
        "p": further["p_value"] * 0.05 / further["level"],
        "Shrunken": further["shrunken_effect"],
        "Chance": 100 * further["chance_moderate"],
    }
    digits = DIGITS | {"Effect": 1, "Shrunken": 1}
    assert_columns(as_numbers(tables[None], "Chance", "p"), expected, digits)

    worst = screened.splits.sort_values(["grade", "effect"]).groupby(["item", "variable"]).tail(1)
    cells = worst.assign(cell=worst["grade"] + worst["effect"].map(" {:.1f}".format))
    cells = cells.pivot(index="item", columns="variable", values="cell").loc[leading.index]
    expected = {"Item": leading.index, **cells[["sex", "home"]].fillna("")}
    assert_columns(tables["overview"], expected)


def test_the_page_of_all_items(screened, tmp_path):
    tables = tables_of(screened, tmp_path)
    effects = screened.effects
    items = screened.items.loc[effects["item"]]
    is_left_worse = effects["harder_for"] == effects["left"]
    expected = {
        "Item": effects["item"],
        "Subscale": items["subscale"],
        "Grade": items["grade"],
        "Adjusted p": items["p_adjusted"],
        "Persons": thousands(items["n"]),
        "Covariate": effects["variable"],
        "Effect": effects["effect"],
        "SE": effects["effect_std_error"],
        "Shrunken": effects["shrunken_effect"],
        "Chance": 100 * effects["chance_moderate"],
        "MH": effects["mh_effect"] * np.where(is_left_worse, -1, 1),
        "Harder for": effects["harder_for"].map(in_words),
    }
    assert_columns(as_numbers(tables["all"], "Chance", "Adjusted p"), expected, DIGITS)

    calibration = screened.calibration
    expected = {
        "Item": calibration["item"],
        "Subscale": calibration["subscale"],
        "Discrimination": calibration["discrimination"],
        "Step": calibration["categories"],
        "Difficulty": calibration["difficulty"],
    }
    assert_columns(tables["calibration"], expected, DIGITS)

    impact = screened.impact
    expected = {
        "Subscale": impact["subscale"],
        "Covariate": impact["variable"],
        "Group": impact["level"],
        "Persons": impact["n"],
        "Points": impact["points"],
        "In standard deviations": impact["points_sd"],
    }
    assert_columns(tables["levels"], expected, DIGITS)


def test_the_page_of_groups(by_year, tmp_path):
    tables = tables_of(by_year, tmp_path)
    assert set(tables.rows) == {"groups", "flags"}
    by_group = by_year.items.groupby("group")
    flagged = by_year.items.query("dif").groupby("group")
    expected = {
        "group": [2022, 2023],
        "Persons": ["3,600", "400"],
        "Tested": by_group["testable"].sum(),
        "Flagged": by_group["dif"].sum(),
        "Moderate": flagged["chance_moderate"].sum(),
        "False alarms": 0.05 * by_group["testable"].sum(),
        **{grade: by_group["grade"].agg(lambda of, g=grade: (of == g).sum()) for grade in "CBA"},
    }
    assert_columns(tables["groups"], expected, {"Moderate": 1, "False alarms": 1})

    shown = tables["flags"].set_index("Item")
    assert list(shown.columns) == ["Harder for", "Groups", "2022", "2023"]
    assert shown.pop("Harder for")["q3"] == "sex = girl"
    assert shown.pop("Groups").astype(int).to_dict() == (by_year.flags != "").sum(axis=1).to_dict()
    for row in by_year.items[by_year.items["item"].isin(shown.index)].itertuples():
        cell = shown.fillna("").loc[row.item, str(row.group)].replace("?", "")
        assert cell == (f"{row.grade} {row.effect:.1f}" if row.dif else "")


def test_the_page_of_a_comparison(inputs):
    table = ift.compare(inputs[0][:800], inputs[1][:800], n_permutations=100, max_depth=1)
    expected = {name.replace("_", " ").capitalize(): marks for name, marks in table.items()}
    assert_columns(Tables(comparison_page(table))[None], {"Item": table.index, **expected})


def test_the_page_of_contrasts(tmp_path):
    table = ift.contrasts(*assessment(2000), p_adjust="bh")
    ift.report_contrasts(table, tmp_path / "a.html")
    tables = Tables((tmp_path / "a.html").read_text(encoding="utf-8"))
    names = {"Covariate": "variable", "Focal": "focal", "Reference": "reference"}
    crossed = pd.crosstab([table[name] for name in names.values()], table["category"])
    counts = tables["counts"].set_index(list(names)).astype(int)
    assert (counts[crossed.columns] == crossed.loc[counts.index].to_numpy()).all(axis=None)
    assert counts.sum(axis=None) == len(table)

    names = {"Item": "item", **names, "Category": "category", "Focal persons": "n_focal"}
    names |= {"Reference persons": "n_reference", "Delta": "mh_delta", "SE": "mh_std_error"}
    names |= {"p": "p_value", "Adjusted p": "p_adjusted", "SMD": "smd", "SMD / SD": "smd_sd"}
    names |= {"RMSD": "rmsd", "Pooled RMSD": "rmsd_pooled", "Pooled MD": "md_pooled"}
    expected = {head: table[name] for head, name in names.items()}
    assert_columns(as_numbers(tables["every-row"], "p", "Adjusted p"), expected, {})

    findings = table[table["category"].str.match("[BC]")]
    least = findings["mh_delta"].abs() - 1.645 * findings["mh_std_error"]
    findings = findings.assign(letter=findings["category"].str[0], least=least)
    findings = findings.sort_values(["letter", "least"], ascending=False)
    direction = np.where(findings["mh_delta"] < 0, "harder", "easier")
    expected = {
        "Item": findings["item"],
        "Category": findings["category"],
        "The item is": direction + " for language = " + findings["focal"] + " than for all others",
        "Delta": findings["mh_delta"],
        "Standard error": findings["mh_std_error"],
        "Focal persons": findings["n_focal"],
    }
    assert_columns(tables["first"], expected, {})

    letters = (
        table["category"]
        .str.replace(r"A+|(?<=[BC])[BC]", "", regex=True)
        .to_numpy()
        .reshape(4, 8)
        .T
    )
    assert [row[1:] for row in tables.rows["map"][2:]] == letters.tolist()
