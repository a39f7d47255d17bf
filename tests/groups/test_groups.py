import json
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from distributed import Client, LocalCluster

import ift_torch as ift
from ift_torch.groups import checkpoint
from ift_torch.groups import screen as groups
from ift_torch.parallel.tasks import run_tasks
from tests.helpers import ROOT, mixed_sample, without_source

RESPONSES, COVARIATES = mixed_sample(1200, 6, seed=0)
COVARIATES = COVARIATES[["gender"]]
BY = pd.Series(np.repeat(["../x", "A/B", "A_B"], 400))
FEW = {"n_permutations": 50}


def screened(responses=RESPONSES, covariates=COVARIATES, by=BY, **options):
    return ift.screen_groups(responses, covariates, by, **FEW | options)


@pytest.fixture(scope="module")
def expected():
    return screened()


@pytest.fixture
def computed(monkeypatch):
    """The number of persons in each group that is really screened."""
    sizes, original = [], groups.fit_together

    def counting(fits):
        sizes.extend(fit.sample.n_persons for fit in fits)
        return original(fits)

    monkeypatch.setattr(groups, "fit_together", counting)
    return sizes


def command(folder, responses, by, *flags):
    responses.join(COVARIATES).assign(land=by).to_csv(folder / "a.csv", index=False)
    return ["screen", folder / "a.csv", "--covariates", "gender", "--by", "land", *flags]


def test_a_group_depends_on_its_own_rows_and_name_alone(expected, computed):
    assert screened(RESPONSES[:399:-1], COVARIATES[400:], BY[400:]).results == dict(
        list(expected.results.items())[1:]
    )
    assert computed == [400, 400]
    seeds = [result.options["seed"] for result in expected.results.values()]
    assert len(set(seeds)) == 3
    assert (
        ift.screen(RESPONSES[:400], COVARIATES[:400], seed=seeds[0], **FEW)
        == expected.results["../x"]
    )


def test_tables(expected):
    assert len(expected.items) == 18
    assert expected.items.query("item == 'q1'")["dif"].all()
    assert expected.flags.loc["q1"].to_dict() == dict.fromkeys(["../x", "A/B", "A_B"], "C")


def test_threads_and_processes_give_the_same(expected):
    with ThreadPoolExecutor(2) as threads:
        assert screened(executor=threads) == expected
    assert screened(jobs=2) == expected


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_workers_keep_to_one_thread_and_leave_the_caller_alone(pool):
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        with pool(2) as executor:
            assert dict(
                run_tasks(torch.get_num_threads, enumerate([()] * 4), executor)
            ) == dict.fromkeys(range(4), 1)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_dask_gives_the_same(expected, run, tmp_path):
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "processes": True,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        assert screened(executor=client) == expected
        flags = ("--n-permutations", 50, "--json", "--scheduler", cluster.scheduler_address)
        status, printed, _ = run(*command(tmp_path, RESPONSES, BY, *flags))
        assert status == 0
        assert without_source(printed) == without_source(expected.to_json())


def test_a_failing_group_is_listed_and_the_others_finish(expected, run, tmp_path):
    responses = RESPONSES.astype(float)
    responses.iloc[:200, :3] = responses.iloc[200:400, 3:] = np.nan
    with pytest.warns(ift.IftWarning, match="'../x' failed"):
        outcome = screened(responses)
    assert "cannot be equated" in outcome.failures["../x"]
    assert outcome.results == dict(list(expected.results.items())[1:])
    status, output, _ = run(
        *command(tmp_path, responses, BY, "--n-permutations", 50, "--out", tmp_path / "out")
    )
    assert status == 1
    assert "Group ../x failed" in output
    assert ift.GroupResults.load(tmp_path / "out/result.json") == outcome
    assert len(list(tmp_path.glob("out/groups/*.html"))) == 2
    assert run("report", tmp_path / "out/result.json", "--out", tmp_path / "again")[0] == 0
    first_page = (tmp_path / "out/report.html").read_bytes()
    assert (tmp_path / "again/report.html").read_bytes() == first_page


def test_an_error_that_every_group_shares_is_raised():
    with pytest.raises(ift.InputError, match="too few"):
        screened(n_permutations=5)


def test_numbers_stay_numbers_and_persons_with_no_group_are_reported():
    with pytest.warns(ift.IftWarning, match="400 persons with no group"):
        assert list(screened(by=np.repeat([2011, np.nan, 2007], 400), max_splits=0).results) == [
            2007,
            2011,
        ]


def test_checkpoints(expected, computed, tmp_path):
    folder = tmp_path / "deep/kept"

    def redone(*data, **options):
        computed.clear()
        outcome = screened(*data, checkpoint=folder, **options)
        return len(computed), outcome

    assert redone() == (3, expected)
    files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert [path.parent for path in files] == [folder] * 3
    assert redone() == (0, expected)
    files[0].write_bytes(files[0].read_bytes()[:500])
    files[1].write_bytes(files[1].read_bytes().replace(b'"n_persons": 400', b'"n_persons": 401'))
    assert redone() == (2, expected)
    assert (
        redone(min_leaf=51)[0] == redone(seed=1)[0] == redone(clusters=np.arange(1200) % 20)[0] == 3
    )
    weights, zones = 1 + np.arange(1200) % 3, (np.arange(1200) % 10, np.arange(1200) // 10 % 2)
    for more in (
        {"weights": weights},
        {"weights": weights, "replicates": ift.Replicates.from_zones(*zones)},
        {"weights": weights, "replicates": ift.Replicates.from_zones(*zones, both_halves=False)},
        {"early_stop": False},
        {"steps": "free"},
    ):
        assert [redone(**more)[0] for _ in range(2)] == [3, 0], more
    flipped = RESPONSES.copy()
    flipped.iloc[0, 0] = 1 - flipped.iloc[0, 0]
    assert redone(flipped)[0] == 1


def test_a_killed_run_resumes_and_loses_nothing(tmp_path, run, computed):
    arguments = command(
        tmp_path, RESPONSES, np.arange(1200) // 200, "--n-permutations", 40_000, "--json"
    )
    kept = ["--checkpoint", tmp_path / "kept"]
    with subprocess.Popen(
        [sys.executable, "-m", "ift_torch", *map(str, arguments + kept)], stdout=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and len(list(tmp_path.glob("kept/*.json"))) < 2:
            time.sleep(0.005)
        process.kill()
    finished = len(list(tmp_path.glob("kept/*.json")))
    assert 2 <= finished < 6
    resumed = run(*arguments, *kept)[1]
    assert len(computed) == 6 - finished
    assert json.loads(resumed) == json.loads(run(*arguments)[1])


def test_a_bad_value_fails_its_group_and_is_found_by_its_row_in_the_whole():
    responses = RESPONSES.copy()
    responses.iloc[404, 2] = 9
    assert "'q3' has the value 9 in row 405." in screened(responses, max_splits=0).failures["A/B"]


def test_groups_of_another_release_are_redone_and_their_files_left(
    expected, computed, tmp_path, monkeypatch
):
    with monkeypatch.context() as older:
        older.setattr(checkpoint, "__version__", "0.0.1")
        older.setattr("ift_torch.trees.analysis.__version__", "0.0.1")
        screened(checkpoint=tmp_path)
    old_files = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.warns(ift.IftWarning, match=r"ift-torch 0\.0\.1 for: .*redone"):
        assert screened(checkpoint=tmp_path) == expected
    assert len(computed) == 6
    assert all(
        path.read_bytes() == content and ift.load(path) for path, content in old_files.items()
    )


def test_agreement_names_the_direction_that_groups_share():
    swapped = COVARIATES.mask(
        (BY == "A_B").to_numpy()[:, None], COVARIATES.replace({"male": "female", "female": "male"})
    )
    outcome = screened(covariates=swapped)
    row = outcome.agreement.query("item == 'q1'").iloc[0]
    assert row[["harder_for", "n_groups", "groups", "opposite"]].tolist() == [
        "gender = male",
        2,
        "../x, A/B",
        "A_B",
    ]
    assert "q1: harder for gender = male in 2 of 3 groups" in str(outcome)


def test_the_whole_file_tells_points_from_codes_for_a_small_group():
    responses, covariates = mixed_sample(630, 6, seed=0, n_categories=(3, 2))
    responses.loc[600:, "q1"] = [2] + [0, 1] * 14 + [0]
    outcome = ift.screen_groups(
        responses, covariates, np.arange(630) // 600, max_splits=0, min_leaf=5, purify=False
    )
    assert outcome.results[1].items.loc["q1", "n_categories"] == 3


def test_a_bootstrap_sample_is_named_in_each_groups_warnings(sample):
    responses, covariates = (table.sample(600, replace=True, random_state=0) for table in sample)
    groups = ift.screen_groups(responses, covariates, responses.index % 2, n_permutations=60)
    for result in groups.results.values():
        assert any("bootstrap" in warning for warning in result.warnings)


def test_a_checkpoint_without_room_costs_no_result(tmp_path, monkeypatch):
    def no_room(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", no_room)
    with pytest.warns(ift.IftWarning, match="not in the checkpoint: 0, 1. .*Make room"):
        groups = ift.screen_groups(
            RESPONSES, COVARIATES, np.arange(1200) % 2, checkpoint=tmp_path, n_permutations=60
        )
    assert list(groups.results) == [0, 1]


def test_load_opens_saved_groups_of_every_format():
    paths = sorted((ROOT / "tests/fixtures").glob("groups-format-*.json"))
    assert len(paths) >= 3
    for path in paths:
        assert ift.load(path) == ift.GroupResults.load(path)
