# Sourced by demo.sh and test.sh: go to the project's root, and install it into .venv with the given extras.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

set_up() {
    local python="${PYTHON:-python3}" stamp=".venv/installed-${1:-core}" wanted
    wanted="$(pwd; cat pyproject.toml constraints.txt)"
    if [ ! -x .venv/bin/pip ]; then
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "ift-torch needs Python 3.11 or later. Name one, as in: PYTHON=python3.12 $0" >&2
            exit 1
        fi
        "$python" -m venv .venv
    fi
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into .venv. The first time, this takes a few minutes." >&2
        if ! .venv/bin/python -m pip install --no-compile --constraint constraints.txt --editable ".${1:+[$1]}" >.venv/pip.log 2>&1; then
            tail -n 30 .venv/pip.log >&2
            exit 1
        fi
        echo "$wanted" >"$stamp"
    fi
    # Modules are compiled when first imported, which is much quicker than compiling all of PyTorch and Dask.
    unset PYTHONDONTWRITEBYTECODE
    PATH="$PWD/.venv/bin:$PATH"
}
