#!/usr/bin/env bash
# Make .venv with vkshpc in it. Uses a Python that already has PETSc (set PYTHON to name one), and
# installs Debian's packages only where there is none.
#
#   jobs/setup.sh [EXTRA...]     extras of pyproject.toml: plot, xarray, ions, xc, pyscf, test, lint, docs;
#                                or codes, for the programs that the slow tests compare with
set -euo pipefail
cd "$(dirname "$0")/.."

has_petsc() { "$1" -c 'from mpi4py import MPI; from petsc4py import PETSc; from slepc4py import SLEPc' 2>/dev/null; }

apt_install() {
    local sudo=()
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    if ! command -v apt-get >/dev/null || ! command -v "${sudo[0]:-env}" >/dev/null; then
        echo "setup: cannot install $*" >&2
        echo "setup: have an administrator do it, or load petsc4py and slepc4py from conda or a module" >&2
        exit 1
    fi
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
}

make_venv() {
    local base=
    for candidate in ${PYTHON:-} python3 /usr/bin/python3; do
        if has_petsc "$candidate"; then base=$candidate && break; fi
    done
    if [ -z "$base" ]; then
        # petsc4py finds PETSC_DIR through libslepc-real-dev. Debian's h5py picks its MPI or serial build at import.
        apt_install python3-venv python3-petsc4py python3-slepc4py python3-mpi4py python3-h5py-mpi \
            python3-h5py-serial python3-h5py python3-scipy libslepc-real-dev openmpi-bin libopenblas0-pthread
        base=/usr/bin/python3
    fi
    if "$base" -c 'import ensurepip' 2>/dev/null; then
        "$base" -m venv --clear --system-site-packages .venv
    elif "$base" -c 'import pip' 2>/dev/null; then
        "$base" -m venv --clear --system-site-packages --without-pip .venv
    else
        apt_install python3-venv
        "$base" -m venv --clear --system-site-packages .venv
    fi
    # A venv made from another venv does not see that one's packages.
    "$base" -c 'import site, sys
if sys.prefix != sys.base_prefix:
    print(f"import site; site.addsitedir({site.getsitepackages()[0]!r})")' \
        >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/parent.pth"
}

has_petsc .venv/bin/python || make_venv
[ -e .venv/bin/mpiexec ] || ! command -v mpiexec >/dev/null || ln -sf "$(command -v mpiexec)" .venv/bin/mpiexec

# Without a C compiler the inner loops run in NumPy, several times slower.
command -v "${CC:-cc}" >/dev/null || (apt_install gcc libc6-dev) || true

# Where these cannot be installed, their tests are skipped. The headers are for building the newest GPAW.
if [[ " $* " = *" codes "* ]] && ! { command -v pw.x && command -v cp2k && command -v gpaw; } >/dev/null; then
    (apt_install quantum-espresso quantum-espresso-data cp2k cp2k-data gpaw gpaw-data libxc-dev libopenblas-dev g++) || true
fi

# PETSc's bindings are built for the NumPy that is there, so it is pinned.
.venv/bin/python - "$@" >.venv/requirements.txt <<'PYTHON'
import sys, tomllib
import numpy

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = [extra for extra in sys.argv[1:] if extra != "codes"]
wanted = project["dependencies"] + [name for extra in extras for name in project["optional-dependencies"][extra]]
print(f"numpy=={numpy.__version__}", *wanted, sep="\n")
PYTHON

# pip does not recognise Debian's h5py, and would hide its MPI build behind the serial wheel. So it is told of it.
.venv/bin/python - <<'PYTHON'
import site
from importlib import metadata, util
from pathlib import Path

if util.find_spec("h5py") and not any(metadata.distributions(name="h5py")):
    import h5py

    record = Path(site.getsitepackages()[0], f"h5py-{h5py.__version__}.dist-info")
    record.mkdir()
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: h5py\nVersion: {h5py.__version__}\n")
    (record / "RECORD").touch()
PYTHON
.venv/bin/python -m pip install -q -r .venv/requirements.txt

# Compiling the inner loops takes a minute, so it is done only when their sources have changed.
sources=$(cat pyproject.toml vkshpc/kernels/*.[ch] | cksum)
if [ "$(cat .venv/built 2>/dev/null)" != "$sources" ] || ! ls vkshpc/kernels/_plain.* >/dev/null 2>&1; then
    .venv/bin/python -m pip install -q --no-deps -e .
    echo "$sources" >.venv/built
fi

# An editable install has no bytecode, and each rank would compile the package again where it may not write any.
.venv/bin/python -m compileall -q vkshpc
