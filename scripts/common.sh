# Sourced by demo.sh and test.sh. It goes to the project's root, and defines set_up.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

# Install the project into .venv with the given extras, unless that is done, and put it on the PATH.
set_up() {
    local extras="${1:-}"
    local stamp=".venv/installed-${extras:-core}"
    local wanted
    wanted="$(pwd; cat pyproject.toml constraints.txt)"
    if [ ! -x .venv/bin/pip ]; then
        make_environment
    fi
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing into .venv. The first time, this takes a few minutes." >&2
        if ! install_project ".${extras:+[$extras]}"; then
            tail -n 30 .venv/pip.log >&2
            exit 1
        fi
        echo "$wanted" >"$stamp"
    fi
    # Modules are compiled when first imported, which is much quicker than compiling all of PyTorch.
    unset PYTHONDONTWRITEBYTECODE
    PATH="$PWD/.venv/bin:$PATH"
}

make_environment() {
    local python="${PYTHON:-python3}"
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "ift-torch needs Python 3.11 or later. Name one, as in: PYTHON=python3.12 $0" >&2
        exit 1
    fi
    "$python" -m venv .venv
}

# constraints.txt pins the release of PyTorch that we test with. It was not built for every system
# and every Python, so where pip finds none, any release that pyproject.toml allows will do.
install_project() {
    if pip_install --constraint constraints.txt --editable "$1"; then
        return 0
    fi
    if ! grep -qE '\(constraint\) torch|No matching distribution found for torch' .venv/pip.log; then
        return 1
    fi
    echo "There is no $(cat constraints.txt) for this machine, so another release is tried." >&2
    pip_install --editable "$1"
}

pip_install() {
    .venv/bin/python -m pip install --no-compile "$@" >.venv/pip.log 2>&1
}
