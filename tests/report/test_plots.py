import io
import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ift_torch as ift
from tests.helpers import answers
from tests.results import HOSTILE


def texts(figure):
    axes = figure.axes[0]
    legend = axes.get_legend().texts if axes.get_legend() else []
    return [
        text
        for text in (*axes.texts, *legend, axes.title, axes.xaxis.label)
        if text.get_text().strip()
    ]


def words(figure):
    return " ".join(" ".join(text.get_text().split()) for text in texts(figure))


def assert_legible(figure):
    figure.savefig(io.BytesIO(), format="raw")
    boxes = [text.get_window_extent() for text in texts(figure)]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert not [pair for pair in combinations(boxes, 2) if pair[0].overlaps(pair[1])]
    assert min(text.get_fontsize() for text in texts(figure)) >= 8


def test_a_tree_shows_each_gap_and_the_share_that_solves_it_at_a_typical_score(result):
    shown, split = words(result.plot_tree("q1")), result.splits.iloc[0]
    score, margin = (
        int(re.search(r"at a score of (\d+)", shown)[1]),
        1.96 * split["effect_std_error"],
    )
    man = result.predict({"gender": ["male"], "age": [20], "region": ["east"]}, score)["q1"][0]
    assert 2 <= score <= 6
    assert " male" in shown
    interval = f"{split.effect - margin:.1f} to {split.effect + margin:.1f}"
    assert f"gender effect {split.effect:.1f} ({interval})" in shown
    assert f"p \u2264 {result.items.at['q1', 'p_value']:.2g}, grade C" in shown
    assert f"{man:.0%} n = " in shown
    assert f": {man:.0%}, n = " in str(result)


def test_curves_are_the_predictions_and_points_the_observations(sample, result):
    axes = result.plot_curves("q1").axes[0]
    scores, curve = axes.lines[0].get_data()
    assert curve == pytest.approx(
        result.predict(
            {"gender": ["female"] * 201, "age": [20] * 201, "region": ["east"] * 201}, scores
        )["q1"]
    )
    women = sample[0][sample[1]["gender"] == "female"]
    assert (
        axes.collections[0].get_offsets()[-1][1] == women.loc[women.sum(axis=1) == 8, "q1"].mean()
    )


@pytest.mark.parametrize("kind", ["udif", "nudif"])
def test_a_crowded_tree_stays_legible(kind):
    generator = np.random.default_rng(0)
    land, x = generator.integers(0, 30, 9000), generator.normal(size=9000)
    covariates = {
        "the country where the pupil's parents were born": [f"Country no. {k}" for k in land],
        "W" * 45: x,
    }
    score = generator.integers(0, 5, 9000)
    responses = answers(
        generator, np.outer((x + 2 * (land < 20) - 1) * (score - 1), [1, 0])
    ).assign(q2=0)
    result = ift.fit(
        responses, covariates, matching=score, kind=kind, n_permutations=0, max_splits=11
    )
    assert result.items.loc["q1", "n_splits"] == 11
    for figure in (result.plot_tree("q1"), result.plot_curves("q1"), result.plot_overview()):
        assert_legible(figure)


def test_an_overview_of_174_items_stays_legible():
    data = ift.simulate("three-covariates", 300, 174, dif_share=0)
    figure = ift.fit(
        data.responses, data.covariates, n_permutations=0, max_splits=20
    ).plot_overview()
    assert_legible(figure)
    assert max(figure.get_size_inches()) < 12


def test_awkward_results(awkward):
    for result, _ in awkward.values():
        assert_legible(result.plot_overview())
        for item in {*result.dif_items[:2], *result.items.index[-3:]}:
            assert_legible(result.plot_tree(item))
            assert_legible(result.plot_curves(item))
    result = awkward["separated"][0]
    assert "separated" in words(result.plot_tree(result.leaves.query("separated")["item"].iloc[0]))


def test_names_stay_text(hostile):
    for item in HOSTILE:
        assert item in words(hostile.plot_tree(item))
        figure = hostile.plot_curves(item)
        assert_legible(figure)
        assert "_$a^$<b> = $x_1$" in words(figure)
    assert_legible(hostile.plot_overview())


def test_plots_draw_into_given_axes_and_leave_pyplot_alone(result):
    from matplotlib import pyplot

    figure = Figure()
    axes = figure.subplots(1, 3)
    assert (
        result.plot_tree("q1", ax=axes[0])
        is result.plot_curves("q1", axes[1])
        is result.plot_overview(axes[2])
        is figure
    )
    assert result.plot_tree("q1")._repr_png_().startswith(b"\x89PNG")
    assert all(ax.texts or ax.lines for ax in axes)
    assert not pyplot.get_fignums()


def test_a_wrong_name_gets_the_nearest(result):
    with pytest.raises(ift.InputError, match="Did you mean 'q1'"):
        result.plot_tree("Q1")


@pytest.mark.parametrize("kind", ["udif", "dif", "nudif"])
def test_a_tree_can_show_the_coefficients_of_the_table(sample, kind):
    result = ift.fit(*sample, kind=kind, n_permutations=0, max_splits=4)
    for item in result.dif_items:
        figure = result.plot_tree(item, leaves="coefficients")
        assert_legible(figure)
        found = re.findall(r"(intercept|slope) (\S+) \(SE", words(figure).replace("\u2212", "-"))
        shown = sorted((component, float(value)) for component, value in found)
        leaves = result.leaves[result.leaves["item"] == item].sort_values(["component", "estimate"])
        assert [component for component, _ in shown] == leaves["component"].tolist()
        assert [value for _, value in shown] == pytest.approx(leaves["estimate"].tolist(), abs=6e-3)
    with pytest.raises(ift.InputError, match="coefficients"):
        result.plot_tree("q1", leaves="coefficient")


def test_one_long_name_does_not_stretch_the_overview():
    data = ift.simulate("three-covariates", 300, 40, dif_share=0)
    sizes = []
    for name in ("q01", "a very long name of an item " * 8):
        responses = data.responses.rename(columns={"q01": name})
        result = ift.fit(responses, data.covariates, n_permutations=0, max_splits=3)
        sizes.append(result.plot_overview().get_size_inches())
    assert sizes[1][1] == sizes[0][1]
    assert sizes[1][0] < sizes[0][0] + 2


@pytest.mark.parametrize(
    ("scenario", "item"), [("interaction", "q01"), ("interaction", "q02"), ("binary", "q02")]
)
def test_a_group_looks_the_same_in_the_true_and_the_fitted_curves(scenario, item):
    data = ift.simulate(scenario, 4000, strength=1.5, discrimination=(1, 1.5))
    result = ift.fit(data.responses, data.covariates, n_permutations=200, alpha=0.02, max_depth=2)

    def looks_from_easy_to_hard(figure):
        lines = sorted(figure.axes[0].lines, key=lambda line: -line.get_ydata().mean())
        return [(line.get_color(), line.get_linestyle()) for line in lines]

    true = looks_from_easy_to_hard(data.plot_curves(item))
    assert true == looks_from_easy_to_hard(result.plot_curves(item))
    assert len(set(true)) == len(true) > 1


def test_each_subscale_has_its_own_impact(sample):
    subscales = {"odd": ["q1", "q3", "q5", "q7"], "even": ["q2", "q4", "q6", "q8"]}
    result = ift.fit(*sample, subscales=subscales, n_permutations=100)
    titles = [ax.get_title() for ax in result.plot_impact("gender").axes[::2]]
    assert titles == ["odd by gender", "even by gender"]
    assert result.plot_impact("gender", subscale="even").axes[0].get_title() == "even by gender"
    assert "of 4 points in odd" in " ".join(str(result).split())
    with pytest.raises(ift.InputError, match="subscale='odd'"):
        result.plot_impact("gender", Figure().subplots())


def test_scan_plots(sample):
    table = ift.scan(*sample)
    along = ift.plot_scan(table, "q1", "age")
    expected = table.query("item == 'q1' and variable == 'age'")[["threshold", "statistic"]]
    assert (along.axes[0].lines[0].get_xydata() == expected.to_numpy()).all()
    assert len(ift.plot_scan(table, "q2", "region").axes[0].patches) == 7
    assert "gender" in words(ift.plot_scan(table, "q1"))
    assert_legible(along)
    assert_legible(ift.plot_scan(table.loc[:, :"statistic"], "q1", "age"))
    with pytest.raises(ift.InputError, match="Did you mean 'age'"):
        ift.plot_scan(table, "q1", "aeg")
    with pytest.raises(ift.InputError, match=r"ift\.scan"):
        ift.plot_scan(pd.DataFrame(), "q1")
