#!/bin/sh
# Install this checkout and its development tools into .venv, creating that if it is missing.
#
# An interpreter that already has DOLFINx 0.11 lends its packages to .venv and is left unchanged.
# Failing that, any Python 3.12 or later gets the binary wheel and the versions in constraints.txt.
# PYTHON names the interpreter to use instead of searching.
set -eu
cd "$(dirname "$0")/.."

fail() {
    printf '%s\n' "$@" "See docs/installing.md." >&2
    exit 1
}

# Interpreters that may exist, one a line, in order of preference.
candidates() {
    if [ -n "${PYTHON:-}" ]; then
        printf '%s\n' "$PYTHON"
        return
    fi
    printf '%s\n' python3 python python3.12 python3.13 python3.14 \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-9]*/bin/python3
}

# The first candidate that passes the named test, if any.
first() {
    candidates | while IFS= read -r candidate; do
        if "$1" "$candidate" </dev/null >/dev/null 2>&1; then
            printf '%s\n' "$candidate"
            break
        fi
    done
}

is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))'
}

# Debian's Python cannot make a virtual environment until python3-venv is installed.
can_host() {
    is_recent "$1" && "$1" -c 'import ensurepip'
}

has_dolfinx() {
    is_recent "$1" && "$1" -c '
from mpi4py import MPI
import sys, dolfinx, petsc4py
real = dolfinx.default_scalar_type.__name__ == "float64"
sys.exit(not (real and dolfinx.__version__.startswith("0.11.")))'
}

# True if .venv gets DOLFINx in any other way than from a binary wheel of its own.
has_foreign_dolfinx() {
    for wheel in .venv/lib/python*/site-packages/dolfinx_solver_real-*.dist-info; do
        [ ! -e "$wheel" ] || return 1
    done
    has_dolfinx .venv/bin/python 2>/dev/null
}

# --system-site-packages would not do: it skips a lender that is a virtual environment itself.
create_borrowing() {
    lender=$(command -v "$1") # Once .venv exists, a bare name may lead into it.
    "$lender" -m venv .venv
    "$lender" - <<'PYTHON'
import glob, os, pathlib, shlex, shutil, sys

(packages,) = glob.glob(".venv/lib/python*/site-packages")
with open(f"{packages}/borrowed.pth", "w") as file:
    for folder in filter(os.path.isabs, sys.path):
        print(f"import site; site.addsitedir({folder!r})", file=file)

# The wheels of mpi4py and DOLFINx look for MPICH's in the running environment.
for library in pathlib.Path(sys.prefix, "lib").glob("*mpi*"):
    pathlib.Path(".venv/lib", library.name).symlink_to(library)

if mpirun := shutil.which("mpirun", path=f"{sys.prefix}/bin"):
    launcher = pathlib.Path(".venv/bin/mpirun")
    launcher.write_text(f'#!/bin/sh\nexec {shlex.quote(mpirun)} "$@"\n')
    launcher.chmod(0o755)
PYTHON
}

require_wheel_platform() {
    [ "$(uname -sm)" = "Linux x86_64" ] || fail \
        "No Python with DOLFINx 0.11 was found, and its binary wheel needs Linux on x86-64." \
        "Activate a conda environment that has DOLFINx, or use the Docker image."
}

create() {
    python=$(first has_dolfinx)
    if [ -n "$python" ]; then
        echo "Creating .venv with the DOLFINx of $python"
        create_borrowing "$python"
        return
    fi
    require_wheel_platform
    python=$(first can_host)
    if [ -z "$python${PYTHON:-}" ] && command -v uv >/dev/null; then
        python=$(uv python find '>=3.12' 2>/dev/null) ||
            python=$(uv python install 3.12 >&2 && uv python find 3.12) || python=
    fi
    [ -n "$python" ] || fail \
        "Python 3.12 or later, with its venv module, was not found${PYTHON:+ at $PYTHON}." \
        "Install it (or uv, which fetches it), or name it: make setup PYTHON=/path/to/python3.12"
    echo "Creating .venv with $python"
    "$python" -m venv .venv
}

if [ ! -e .venv ]; then
    trap 'rm -rf .venv' EXIT
    trap 'exit 1' INT TERM
    create
    trap - EXIT INT TERM
fi
is_recent .venv/bin/python || fail ".venv has no working Python 3.12 or later: remove it and retry."

if has_foreign_dolfinx; then
    # The other pins would hide the NumPy and mpi4py that this DOLFINx was built with.
    grep -E '^(mypy|ruff)==' constraints.txt >.venv/constraints.txt
    echo "Installing goafem-dolfinx"
    .venv/bin/python -m pip install --quiet -c .venv/constraints.txt -e '.[dev]'
else
    echo "Installing goafem-dolfinx and DOLFINx, which takes a minute or two"
    .venv/bin/python -m pip install --quiet -c constraints.txt -e '.[binary,dev]'
    # The wheel finds libmpi only after mpi4py has loaded it. This lets a script import it first.
    for packages in .venv/lib/python*/site-packages; do
        cp goafem_dolfinx/_support/mpi_first.py "$packages/goafem_mpi_first.py"
        echo 'import goafem_mpi_first; goafem_mpi_first.install()' >"$packages/goafem_mpi_first.pth"
    done
fi
has_dolfinx .venv/bin/python || fail \
    ".venv cannot load a real-valued DOLFINx 0.11. Does PYTHONPATH name another one?"
# pip compiles what it installs, but not an editable checkout. That saves half a second at each start.
.venv/bin/python -m compileall -q goafem_dolfinx
