"""A quick run of the benchmark, so that its cases keep running. Its times are not looked at."""

import shutil

import benchmark
import pytest
from benchmarks.parts import PARTS

from tests.helpers import ROOT, mixed_sample


def table(capsys, *words):
    benchmark.main(["--quick", "--rscript", "no-such-program", *map(str, words)])
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    return [line[2:-2].split(" | ") for line in lines[2:]]


def test_every_part_runs(capsys, tmp_path):
    responses, covariates = mixed_sample(300, 8, seed=0)
    path = tmp_path / "quiz.csv"
    responses.join(covariates).assign(school=covariates.index // 10).to_csv(path, index=False)
    rows = table(capsys, "--file", path, "--covariates", "gender,age", "--clusters", "school")
    assert len(rows) > 2 * len(PARTS)
    for case, time, reference, _ in rows:
        assert time.endswith("s") != reference.startswith("skipped"), case
    outcomes = " ".join(row[3] for row in rows)
    assert "the same statistic" in outcomes
    assert "the same trees" in outcomes


def test_the_other_version_is_the_one_that_is_named(capsys, tmp_path):
    shutil.copytree(ROOT / "ift_torch", tmp_path / "ift_torch")
    witness = tmp_path / "was-loaded"
    with (tmp_path / "ift_torch/analyses/fitting.py").open("a") as source:
        source.write(f"\nopen({str(witness)!r}, 'w').close()\n")
    (row,) = table(capsys, "--only", "schools", "--against", tmp_path)
    assert "x as fast" in row[4]
    assert witness.exists()
    with pytest.raises(SystemExit, match="neither a commit nor a folder"):
        table(capsys, "--only", "schools", "--against", tmp_path / "nowhere")
