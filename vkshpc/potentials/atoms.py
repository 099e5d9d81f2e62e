"""Atoms, and the numbers of electrons that they can have."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

PERIODS = (
    "H He",
    "Li Be B C N O F Ne",
    "Na Mg Al Si P S Cl Ar",
    "K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr",
    "Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe",
    "Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn",
    "Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr",
)
SYMBOLS = ("X", *" ".join(PERIODS).split())
# The closed shells that pseudopotentials take as their core.
CORES = (0, 2, 4, 10, 12, 18, 28, 30, 36, 46, 48, 54, 60, 62, 68, 78, 80, 86)


class Atom(NamedTuple):
    number: int  # 0 if unknown
    charge: float = 0.0  # of its ion, if that is known
    position: tuple[float, ...] = (0.0, 0.0, 0.0)


def atomic_number(word: str) -> int:
    """From a number, or from a label that starts with a symbol, such as `O1` or `Fe_pv`."""
    if found := re.fullmatch(r"\+?(\d{1,3})([.,]0*)?", word):
        return int(found[1]) if int(found[1]) < len(SYMBOLS) else 0
    symbol = re.split(r"[^A-Za-z]", word)[0].capitalize()
    return SYMBOLS.index(symbol) if symbol in SYMBOLS else 0


def neutral_counts(atoms: Sequence[Atom]) -> set[int]:
    """The electron counts of the neutral atoms: with all electrons, without cores, or as their charges say."""
    counts = {0}
    for number, copies in Counter(atom.number for atom in atoms if atom.number).items():
        cores = [core for core in CORES if core < number and (core != 4 or number > 10)]
        counts = {count + copies * (number - core) for count in counts for core in cores}
    return (counts | {round(sum(atom.charge for atom in atoms))}) - {0}
