#!/usr/bin/env bash
# Install the package and its tools, then run ruff, mypy and pytest. Arguments go to pytest.
set -euo pipefail
source "$(dirname "$0")/common.sh"
set_up dev
ruff check .
ruff format --check .
mypy
pytest --numprocesses auto --maxprocesses 8 --dist worksteal "$@"
