"""Formats that are not read, told by their first bytes or their names, so that a refusal can name them."""

import re
from pathlib import Path

from ...errors import InputError
from .text import unpacked

SUPPORTED = "The supported formats are cube, XSF, CHGCAR, pw.x's save folder, .npy, .npz and text tables"
BEGINNINGS = {
    rb"\x89HDF": "an HDF5 or NetCDF-4",
    rb"CDF[\x01\x02\x05]": "a NetCDF",
    rb"MATLAB \d": "a MATLAB",
    rb"pulpo": "an Octopus binary",
    rb"- of Ulm|AFFormat": "a GPAW or ASE",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"BZh\d1AY": "a bzip2",
    rb"\xfd7zXZ": "an xz",
    rb"\x28\xb5\x2f\xfd": "a Zstandard",
    rb"PAR1": "a Parquet",
    rb"\xd0\xcf\x11\xe0": "an Excel",
    rb"(?s).{257}ustar": "a tar",
    rb"(?i)# vtk datafile": "a VTK",
    rb"\s*<(\?xml|VTKFile|Xdmf|!DOCTYPE|html)": "an XML or HTML",
    rb"(\s*#.*\n)*\s*object \S+ class gridpositions": "an OpenDX",
    rb"(?i)\s*\[molden format": "a Molden",
    rb".*\n.*\nNumber of atoms +I": "a Gaussian checkpoint",
    rb".*\n\s*(GAUSSIAN|GTO) +\d+ MOL ORBITALS": "an AIM wave function",
    rb".*\n( +\d+){8}\s*\n +-?\d+( +-?\d+\.\d+){6}\s*\n": "a Quantum ESPRESSO pp.x",
    rb"\s*\d+\s*\n.*\n\s*[A-Z][a-z]?( +\S+){3}": "an XYZ geometry",
    rb"\s*[{\[]\s*[\"\[]": "a JSON",
    rb"version https://git-lfs": "a Git LFS pointer",
}
# These share CHGCAR's layout, but hold no density.
VASP_FIELDS = ("LOCPOT", "ELFCAR")


def refuse_foreign(path: Path) -> None:
    with unpacked(path) as raw:
        head = raw.read(2048)
    kind = next((name for pattern, name in BEGINNINGS.items() if re.match(pattern, head)), None)
    if head.startswith(b"PK\x03\x04") and path.suffix.lower() != ".npz":
        kind = "a zip or spreadsheet"
    kind = next((f"a VASP {name}" for name in VASP_FIELDS if path.name.upper().startswith(name)), kind)
    if kind is not None:
        raise InputError(f"{path}: is {kind} file, which is not supported. {SUPPORTED}")
