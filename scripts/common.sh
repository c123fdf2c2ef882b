# shellcheck shell=bash
# What the scripts in this folder share. Source it; it runs nothing.

repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
export PIP_DISABLE_PIP_VERSION_CHECK=1
# The tests start hundreds of processes, which should not each compile the package.
unset PYTHONDONTWRITEBYTECODE

say() { printf '==> %s\n' "$*" >&2; }

fail() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 2
}

# The comment at the top of the running script is its help.
usage() { sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"; }

find_python() {
    local python
    for python in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    fail "Python 3.11 or newer is needed. Put one on PATH, or name it: PYTHON=/path/to/python3"
}

# make_venv DIR: keeps an environment that works, and completes one that is half made.
make_venv() {
    local python
    "$1/bin/python" -m pip --version &>/dev/null && return
    python=$(find_python) || exit
    "$python" -m venv "$1" ||
        fail "$python could not make $1. On Debian and Ubuntu it needs the package python3-venv."
}

# use_local_venv EXTRAS: activate the checkout's .venv, with the MPICH wheel and these extras.
use_local_venv() {
    local venv=$repository/.venv
    local installed=$venv/installed-$1.toml
    # Asking pip only after pyproject.toml has changed keeps reruns quick and offline.
    if ! cmp -s "$repository/pyproject.toml" "$installed"; then
        say "Installing mpivcs[mpich,$1] into $venv"
        make_venv "$venv"
        # Python compiles what it imports, which is a small part of these packages.
        "$venv/bin/python" -m pip install --quiet --no-compile --editable "${repository}[mpich,$1]"
        cp "$repository/pyproject.toml" "$installed"
    fi
    export PATH=$venv/bin:$PATH
}

# The two functions below test the environment that is first on PATH, from the checkout's root.

# run_ordinary_tests PYTEST ARGUMENTS...: the tests that start their own MPI jobs, if any.
run_ordinary_tests() {
    say "Tests"
    OPENBLAS_NUM_THREADS=1 python -m pytest -q -n 2 --ignore tests/mpi "$@"
}

# run_mpi_tests RANKS...: the tests that every rank runs together, once for each count.
run_mpi_tests() {
    local ranks
    for ranks; do
        say "MPI tests on $ranks rank(s)"
        # With "-m mpi4py" and -x, a failure on one rank aborts the others, which would hang.
        # The mpiexec of both MPICH and Open MPI obeys MPIEXEC_TIMEOUT.
        # There may be more ranks than cores, so those that wait must not spin.
        OPENBLAS_NUM_THREADS=1 MPIR_CVAR_POLLS_BEFORE_YIELD=1 MPIEXEC_TIMEOUT=600 \
            mpiexec -n "$ranks" python -m mpi4py \
            -m pytest -q -x --with-mpi -p no:cacheprovider tests/mpi </dev/null
    done
}
