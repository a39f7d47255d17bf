"""Subscales and prescribed anchors."""

import numpy as np
import pandas as pd
import pytest

import ift_torch as ift
from ift_torch.cli.main import main
from ift_torch.engine.counting import persons

# The subscales' items alternate, so that no test passes by their positions alone.
NAMES = [f"q{number}" for number in range(1, 17)]
SUBSCALES = {"reading": NAMES[::2], "maths": NAMES[1::2]}
QUICK = {"n_permutations": 200}


def two_traits(n_persons=1200, gaps=False, seed=0):
    """Girls are lower in maths. q1 is harder for them, and q2 for the old."""
    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame(
        {"girl": rng.random(n_persons) < 0.5, "age": rng.integers(10, 18, n_persons)}
    )
    reading = rng.normal(size=n_persons)
    maths = 0.3 * reading + rng.normal(size=n_persons) - 0.8 * covariates["girl"].to_numpy()
    log_odds = 1.4 * np.tile(np.column_stack([reading, maths]), 8) - np.linspace(-1, 1, 16)
    log_odds[:, 0] -= 1.3 * covariates["girl"]
    log_odds[:, 1] -= 1.3 * (covariates["age"] > 13)
    points = rng.binomial(np.tile([1, 2], 8), 1 / (1 + np.exp(-log_odds)))
    responses = pd.DataFrame(points, columns=NAMES)
    if gaps:
        responses = responses.mask(rng.random(points.shape) < 0.06)
        responses.loc[:199, SUBSCALES["maths"]] = np.nan
    return responses, covariates


def outside(responses):
    return pd.DataFrame({name: responses[items].mean(axis=1) for name, items in SUBSCALES.items()})


def text_as_text(table):
    """A column of nothing but None has another type than one with some text."""
    return table.astype(dict.fromkeys(table.select_dtypes(exclude=["number", "bool"]), "string"))


@pytest.fixture(scope="module")
def data():
    return two_traits()


CASES = {
    "sum": {},
    "equated": {"gaps": True},
    "dropped": {"gaps": True, "missing": "drop"},
    "wrong": {"gaps": True, "missing": "wrong"},
    "irt": {"gaps": True, "score_model": "irt"},
    "outside": {"gaps": True, "matching": outside},
    "slopes": {"kind": "dif", "score_model": "irt"},
    "design": {"gaps": True, "weights": 1 + np.arange(1200) % 3, "clusters": np.arange(1200) % 70},
    "anchors": {"gaps": True, "anchors": NAMES[8:]},
}


@pytest.mark.filterwarnings("ignore::ift_torch.IftWarning")
@pytest.mark.parametrize("case", CASES)
def test_subscales_give_the_numbers_of_separate_runs(case, tmp_path):
    options = CASES[case] | QUICK
    responses, covariates = two_traits(gaps=options.pop("gaps", False))
    if "matching" in options:
        options["matching"] = outside(responses)
    ift.screen(responses, covariates, subscales=SUBSCALES, **options).save(tmp_path / "a.json")
    joint = ift.load(tmp_path / "a.json")
    scores = options["matching"] if "matching" in options else joint.matching_scores(responses)
    assert {"q1", "q2"} <= set(joint.dif_items)

    for name, items in SUBSCALES.items():
        apart = dict(options)
        if "matching" in options:
            apart["matching"] = options["matching"][name]
        if "anchors" in options:
            apart["anchors"] = [item for item in items if item in options["anchors"]]
        alone = ift.screen(responses[items], covariates, **apart)
        for table in ("items", "leaves", "effects", "calibration", "impact"):
            ours = getattr(joint, table).reset_index(drop=table != "items")
            is_its = ours["item"].isin(items) if "item" in ours else ours["subscale"] == name
            # The prior of the shrinkage is learnt from all items.
            shared = ["subscale", "shrunken_effect", "chance_moderate"]
            theirs = getattr(alone, table).reset_index(drop=table != "items")
            pd.testing.assert_frame_equal(
                ours[is_its]
                .drop(columns=shared, errors="ignore")
                .reset_index(drop=True)
                .pipe(text_as_text),
                theirs.drop(columns=shared, errors="ignore").pipe(text_as_text),
                rtol=1e-5,
                check_dtype=False,
            )
        its_scores = apart["matching"] if "matching" in apart else alone.matching_scores(responses)
        pd.testing.assert_frame_equal(
            joint.predict(covariates, scores)[items], alone.predict(covariates, its_scores)
        )
        assert (joint.items.loc[items, "subscale"] == name).all()


def test_counting_in_lanes_keeps_the_subscales_apart(monkeypatch):
    responses, covariates = two_traits()
    responses = responses.clip(upper=1)
    plain = ift.scan(responses, covariates, subscales=SUBSCALES)
    monkeypatch.setattr(persons, "MANY_PERSONS", 10)
    pd.testing.assert_frame_equal(ift.scan(responses, covariates, subscales=SUBSCALES), plain)


def test_the_other_calls_take_subscales(data):
    responses, covariates = data
    for call in (ift.scan, ift.logistic_dif):
        joint = call(*data, subscales=SUBSCALES).reset_index().set_index("item")["statistic"]
        alone = call(responses[SUBSCALES["maths"]], covariates)["statistic"]
        assert joint[SUBSCALES["maths"]].to_numpy() == pytest.approx(alone.to_numpy())
    flags = ift.compare(*data, subscales=SUBSCALES, p_adjust="holm", alpha=0.02, **QUICK)
    assert (flags.loc[["q1", "q2"], ["trees_udif", "logistic_udif"]] == "x").all(axis=None)


def test_a_group_that_did_not_take_a_subscale_is_screened_on_the_other():
    responses, covariates = two_traits(gaps=True)
    groups = ift.screen_groups(
        responses, covariates, np.arange(1200) < 200, subscales=SUBSCALES, **QUICK
    )
    assert not groups.failures
    without_maths = groups.results["True"]
    assert without_maths.items["testable"].tolist() == [True, False] * 8
    assert without_maths.matching_scores(responses[:200])["q2"].isna().all()
    assert "q2" in str(without_maths)


def test_a_result_gives_its_options_back_and_draws_its_pages(data, tmp_path):
    result = ift.screen(*data, subscales=SUBSCALES, **QUICK)
    assert ift.fit(*data, **result.options).splits.equals(result.splits)
    shifts = result.score_shifts(data[1], result.matching_scores(data[0]))
    of_girls = result.impact.query("variable == 'girl' and level == 'True'")["points"]
    assert shifts[data[1]["girl"]].mean() == pytest.approx(of_girls.sum())
    result.to_html(tmp_path / "report.html")
    assert result.plot_curves("q2").axes[0].lines[0].get_xdata().max() > 8
    assert result.plot_curves("q1").axes[0].lines[0].get_xdata().max() <= 8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subscales": {"a": NAMES[:8], "b": NAMES[9:]}}, "in no subscale: q9"),
        ({"subscales": {"a": NAMES[:9], "b": NAMES[8:]}}, "more than one subscale: q9"),
        ({"subscales": {"a": NAMES[:15], "b": NAMES[15:]}}, "'b' has one item"),
        ({"subscales": {"a": NAMES, "b": ["q61", "q7"]}}, "no item 'q61'"),
        ({"subscales": {"a": "q1"}}, "must be a list"),
        ({"subscales": [NAMES]}, "must map"),
        ({"subscales": SUBSCALES, "matching": np.arange(1200)}, "none for: 'reading', 'maths'"),
        ({"subscales": SUBSCALES, "anchors": ["q1", "q3"]}, "'maths' needs at least two anchors"),
        (
            {"subscales": {"a": NAMES[:14], "b": NAMES[14:]}, "score_model": "irt"},
            "'b': .* 3 items",
        ),
        ({"anchors": []}, "has no items"),
        ({"anchors": ["q1", "Q99"]}, "no item 'Q99'"),
        ({"anchors": NAMES, "matching": np.arange(1200)}, "either anchors or matching"),
    ],
)
def test_faults_are_refused_by_name(data, options, message):
    with pytest.raises(ift.InputError, match=message):
        ift.fit(*data, **options)


def test_other_items_are_matched_on_the_anchors_and_themselves(data):
    responses, covariates = data[0][SUBSCALES["reading"]], data[1]
    anchors = ["q1", "q7", "q9", "q11", "q13", "q15"]
    result = ift.screen(responses, covariates, anchors=anchors, **QUICK)
    scores = result.matching_scores(responses)
    assert result.anchors == anchors
    assert (scores["q7"] == responses[anchors].sum(axis=1)).all()
    assert (scores["q3"] == responses[[*anchors, "q3"]].sum(axis=1)).all()
    purified = ift.screen(responses, covariates, anchors=anchors, purify=True, **QUICK)
    assert purified.anchors == anchors[1:]


def test_a_person_who_saw_no_anchor_has_no_score(data):
    responses = data[0][SUBSCALES["reading"]].astype(float)
    responses.iloc[:30, 4:] = np.nan
    with pytest.warns(ift.IftWarning, match="30 persons who saw no anchor"):
        result = ift.fit(responses, data[1], anchors=responses.columns[4:], **QUICK)
    assert result.items["n"].eq(1170).all()
    assert result.matching_scores(responses)["q1"].isna().sum() == 30


def test_the_command_line_takes_subscales_anchors_and_outside_scores(data, tmp_path):
    responses, covariates = data
    scores = outside(responses)
    table = pd.concat([responses, covariates, scores.set_axis(["pv1", "pv2"], axis=1)], axis=1)
    table.to_csv(tmp_path / "a.csv", index=False)
    command = ["screen", str(tmp_path / "a.csv"), "--covariates", "girl,age"]
    command += ["--n-permutations", "200", "--out", str(tmp_path / "out")]
    for name, items in SUBSCALES.items():
        command += ["--subscale", f"{name}={','.join(items)}"]
    for flags, options in [
        (["--anchors", "q9,q1?"], {"anchors": NAMES[8:]}),
        (["--matching", "maths=pv2,reading=pv1"], {"matching": scores}),
    ]:
        assert main([*command, *flags]) == 0
        found = ift.load(tmp_path / "out/result.json").items
        expected = ift.screen(*data, subscales=SUBSCALES, **options, **QUICK).items
        pd.testing.assert_frame_equal(found.loc[NAMES], expected)


def test_a_level_that_few_saw_an_item_in_is_reported_as_not_compared():
    data = ift.simulate("binary", 1500, 10, dif_share=0)
    level = pd.Series(np.where(np.arange(1500) < 90, "c", np.tile(["a", "b"], 750)), name="level")
    responses = data.responses.astype(float)
    responses.iloc[20:90, 0] = np.nan
    with pytest.warns(ift.IftWarning, match=r"not compared .* c on 1 item \(q01\)"):
        result = ift.screen(responses, level, **QUICK)
    assert result.items["levels_not_compared"].tolist() == ["level: c", *[""] * 9]


def test_each_subscales_ratings_keep_their_own_lowest_code():
    responses, covariates = two_traits()
    rated = responses + np.tile([0, 1], 8)
    from_zero, from_one = (
        ift.fit(table, covariates, subscales=SUBSCALES, max_splits=0)
        for table in (responses, rated)
    )
    scores = from_zero.matching_scores(responses)
    assert from_one.matching_scores(rated).equals(scores)


def test_a_score_needs_two_anchors_in_every_subscale():
    options = {"subscales": SUBSCALES, "max_splits": 0}
    anchors = ["q3", "q5", "q4", "q6"]
    assert sorted(ift.fit(*two_traits(), anchors=anchors, **options).anchors) == sorted(anchors)
    with pytest.raises(ift.InputError, match="'maths' needs at least two anchors"):
        ift.fit(*two_traits(), anchors=anchors[:3], **options)
