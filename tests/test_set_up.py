"""scripts/common.sh, with a stand-in for pip that answers as the real one does."""

import shutil
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the scripts need bash")

NO_SUCH_RELEASE = "The user requested (constraint) torch==2.13.0"
NO_SPACE = "ERROR: No space left on device"


@pytest.mark.parametrize(
    ("answer_to_the_pin", "status", "pinned_calls"),
    [("", 0, [True]), (NO_SUCH_RELEASE, 0, [True, False]), (NO_SPACE, 1, [True])],
)
def test_the_pin_on_pytorch_is_dropped_only_where_that_release_is_missing(
    tmp_path, answer_to_the_pin, status, pinned_calls
):
    for folder in ("scripts", ".venv/bin"):
        (tmp_path / folder).mkdir(parents=True)
    for name in ("scripts/common.sh", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    stand_in = '#!/bin/sh\necho "$*" >>calls\n'
    if answer_to_the_pin:
        stand_in += f'case "$*" in *--constraint*) echo "{answer_to_the_pin}"; exit 1;; esac\n'
    for name in ("python", "pip"):
        (tmp_path / ".venv/bin" / name).write_text(stand_in)
        (tmp_path / ".venv/bin" / name).chmod(0o755)

    command = ["bash", "-c", "set -euo pipefail; source scripts/common.sh; set_up dev"]
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)

    calls = (tmp_path / "calls").read_text().splitlines()
    assert finished.returncode == status
    assert ["--constraint" in call for call in calls] == pinned_calls
    assert (tmp_path / ".venv/installed-dev").exists() == (status == 0)
