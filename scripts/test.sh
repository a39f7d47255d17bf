#!/usr/bin/env bash
# Install the package and its tools, then run ruff, the site's build, mypy and pytest.
# Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/common.sh"
set_up dev
ruff check .
ruff format --check .
mkdocs build
# mypy takes one core for a minute, so the tests start beside it.
mypy >.venv/mypy.log 2>&1 &
status=0
pytest --numprocesses auto --maxprocesses 8 --dist worksteal "$@" || status=$?
wait $! || status=$?
cat .venv/mypy.log
exit "$status"
