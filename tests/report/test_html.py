import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import ift_torch as ift
from ift_torch.report.html.pages import notebook_view
from tests.helpers import ROOT, mixed_sample
from tests.results import HOSTILE


def test_the_table_sorts_and_links_on_a_phone(page, sample, tmp_path):
    result = ift.fit(*sample, kind="dif", n_permutations=0, max_splits=8)
    result.to_html(tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    table = page.locator("#flagged")
    names, effects = table.locator("tbody th"), result.items["effect"].dropna().sort_values()
    table.get_by_role("button", name="Item").click()
    assert names.all_inner_texts() == result.dif_items
    for _ in range(2):
        table.get_by_role("button", name="Effect").press("Enter")
    assert names.all_inner_texts() == list(effects.index)
    table.get_by_role("link", name="q1", exact=True).click()
    assert page.locator(":target h3").inner_text().startswith("q1: ")
    assert abs(page.locator(":target").bounding_box()["y"]) < 2
    assert page.locator(":target .chart > svg").bounding_box()["width"] > 300
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_all_items_follow_the_trees_folded_and_unfold_for_print(page, awkward, tmp_path):
    result = awkward["ordered"][0]
    result.to_html(tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    assert page.locator("h2").all_inner_texts()[:5] == [
        "Does it change the result?",
        "How to read this",
        "Each flagged item",
        "The points that groups gain and lose",
        "All items",
    ]
    table = page.locator("#all")
    assert not table.is_visible()
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert table.is_visible()
    table.get_by_role("button", name="Effect").click()
    shown = [float(text) for text in table.locator("tbody td:nth-child(6)").all_inner_texts()]
    assert shown == pytest.approx(sorted(result.effects["effect"], reverse=True), abs=0.006)
    assert table.get_by_role("button", name="Adjusted p").is_visible()
    assert "solve" not in page.inner_text("main")
    assert "sampling weights" in page.inner_text("main")
    assert page.evaluate("document.documentElement.scrollWidth") <= 390


def test_names_stay_text_in_a_browser(page, hostile, tmp_path):
    hostile.to_html(tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    assert sorted(page.locator("#flagged tbody th").all_inner_texts()) == sorted(HOSTILE)
    assert page.locator("main img, main b, main script").count() == 0
    assert "Split by _$a^$<b>" in page.locator(".tree").first.inner_text()
    assert "<img src=x onerror=alert(1)>" in page.locator(".tree").first.inner_text()
    assert "_$a^$<b> = $x_1$" in page.locator("#flagged").inner_text()


def test_the_index_leads_to_each_group_and_back(page, sample, tmp_path):
    groups = ift.screen_groups(
        *sample, np.repeat(["<i>a/b", "../c"], 300), n_permutations=60, max_splits=1
    )
    groups.to_html(tmp_path / "index.html")
    page.goto((tmp_path / "index.html").as_uri())
    page.get_by_role("link", name="<i>a/b").click()
    assert page.locator("h1").inner_text().endswith(": <i>a/b")
    page.get_by_role("link", name="All groups").click()
    assert page.locator("h1").inner_text() == "Screening by group"


def test_a_report_opens_with_the_verdict_and_ends_with_the_settings(awkward, tmp_path):
    awkward["no DIF"][0].to_html(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    parts = ["No split was sought", "<table", "everyone solves it", "<dt>seed", ift.__version__]
    assert sorted(parts, key=text.index) == parts
    assert not re.search(r"https?://", text)


def test_a_notebook_shows_a_compact_table(hostile):
    view = hostile._repr_html_()
    assert view.count("<tr>") == 5
    assert "&lt;script&gt;" in view
    assert "<img" not in view


def test_a_row_gives_the_effect_of_the_split_that_it_names():
    data = ift.simulate("interaction", seed=360)
    record = ift.fit(data.responses, data.covariates, n_permutations=200, alpha=0.15)._record
    first, second = record.splits[1][:2]
    sure = replace(first, effect=replace(first.effect, size=1.75, std_error=0.1), shrunken=None)
    unsure = replace(second, effect=replace(second.effect, size=2.5, std_error=2.0), shrunken=None)
    view = notebook_view(replace(record, tried_splits=(sure, unsure)))
    assert "<td>C</td><td>1.75</td>" in view
    assert "among" not in view


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """A screening with flags of two grades by three covariates, and its page."""
    result = ift.screen(
        *mixed_sample(2500, 12, seed=0), n_permutations=200, min_effect=0.3, alpha=0.2
    )
    result.to_html(path := tmp_path_factory.mktemp("report") / "report.html")
    return result, path.as_uri()


@pytest.mark.parametrize("size", [(390, 700), (1280, 720)], ids=["phone", "desktop"])
def test_without_scripts_the_verdict_comes_first_and_the_keyboard_filters_the_flags(
    browser, report, size
):
    result, address = report
    viewport = dict(zip(("width", "height"), size, strict=True))
    with browser.new_context(java_script_enabled=False, viewport=viewport) as context:
        page, items, splits = context.new_page(), result.items, result.splits
        page.goto(address)
        verdict, shown = page.locator("#verdict"), page.locator("#flagged tbody tr:visible th")
        assert verdict.bounding_box()["y"] + verdict.bounding_box()["height"] < size[1]
        first = shown.first.inner_text()
        assert items.loc[first, "chance_moderate"] > 0.995
        assert f"items tested: {first}, " in verdict.inner_text()
        assert "moderate or large" in verdict.inner_text()
        assert "gender = male" in page.locator("#flagged tbody tr").first.inner_text()
        assert "of 12 points" in page.locator("#matters").inner_text()
        assert page.get_by_role("button").count() == 0
        page.locator("#covariate-all").press("ArrowRight")
        by_gender = set(splits.query("variable == 'gender'")["item"])
        assert set(shown.all_inner_texts()) == by_gender < set(result.dif_items)
        page.emulate_media(media="print")
        assert shown.count() == len(result.dif_items)


def test_a_level_has_one_colour_in_every_tree_and_chart(page, report):
    page.goto(report[1])
    pairs = page.eval_on_selector_all(
        ".leaf, .legend li",
        "all => all.map(one => [one.textContent, one.querySelector('svg').getAttribute('fill')])",
    )
    colours = [
        [colour for text, colour in pairs if re.match(rf"\s*(gender = )?{level}\s*\(", text)]
        for level in ("female", "male")
    ]
    assert sum(map(len, colours)) >= 3
    assert len(set(colours[0])) == len(set(colours[1])) == 1
    assert colours[0][0] != colours[1][0]


def test_a_printout_has_the_verdict_and_the_flags_unless_all_is_asked_for(page, report):
    result, address = report
    page.goto(address)
    page.emulate_media(media="print")
    assert page.locator("#verdict").is_visible()
    assert page.locator(".item:visible").count() == len(result.dif_items) == 4
    assert not page.locator("#all-items").is_visible()
    # One page for the verdict and the table, and two for the four items.
    assert len(re.findall(rb"/Type /Page\b", page.pdf(format="A4"))) == 3
    page.evaluate("document.querySelector('#print-all').checked = true")
    assert page.locator("#all-items").is_visible()


def test_a_report_needs_no_matplotlib(tmp_path):
    code = (
        "import sys; from ift_torch.cli.main import main; main(sys.argv[1:]); "
        "assert 'matplotlib' not in sys.modules"
    )
    saved = ROOT / "tests/fixtures/result-format-3.json"
    subprocess.run([sys.executable, "-c", code, "report", saved, "--out", tmp_path], check=True)
    assert "<polyline" in (tmp_path / "report.html").read_text()
