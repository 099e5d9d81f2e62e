"""Units, and the ways in which files spell them."""

import re
import unicodedata

# CODATA 2018, in atomic units.
ANGSTROM, FEMTOSECOND, ELECTRONVOLT = 1 / 0.529177210903, 1 / 2.4188843265857e-2, 1 / 27.211386245988
LENGTHS = {"bohr": 1.0, "angstrom": ANGSTROM, "nm": 10 * ANGSTROM, "pm": ANGSTROM / 100}
TIMES = {"au": 1.0, "fs": FEMTOSECOND, "as": FEMTOSECOND / 1e3, "ps": 1e3 * FEMTOSECOND, "hbar/ev": 1 / ELECTRONVOLT}
ENERGIES = {"hartree": 1.0, "rydberg": 0.5, "ev": ELECTRONVOLT, "mev": ELECTRONVOLT / 1e3}
VALUES = ("per-bohr", "per-angstrom", "per-site", "per-nm")

ATOMIC = r"a\.?u\.?|atomic(units?)?"
SPELLINGS = {
    "length": {
        "bohr": rf"b|bohrs?|a_?[0b]|{ATOMIC}",
        "angstrom": r"aa?|\ufffd|angs?|(a|\ufffd)ngstr(o|oe|\ufffd)ms?",
        "nm": r"nm|nanomet(er|re)s?",
        "pm": r"pm|picomet(er|re)s?",
    },
    "time": {
        "au": rf"{ATOMIC}|(hbar|ħ|1)/(h|ha|e_?h|hartree)",
        "fs": r"fs|fsec|femtoseconds?",
        "as": r"as|asec|attoseconds?",
        "ps": r"ps|psec|picoseconds?",
        "hbar/ev": r"(hbar|ħ|1)/ev",
    },
    "energy": {"hartree": rf"h|ha|e_?h|hartrees?|{ATOMIC}", "rydberg": r"ry|ryd|rydbergs?", "ev": "ev", "mev": "mev"},
}
# These are units, but none that a density comes in.
OTHERS = re.compile(r"[cmuμ]?m|[mnuμ]?s|sec|seconds?")
IN_BRACKETS = re.compile(r"(.*?)\s*(?:[(\[]\s*(?:in\s+)?([^)\]]*)[)\]].*|/(.*))")
APPENDED = re.compile(r"(.+?)[\s_-]+(?:in[\s_])?((?:(?:e[\s_])?per[\s_])?[^\s_-]+)")
INVERSE = re.compile(
    r"(?:(?:1|e-?|el|electrons?)?(?:/|_?per_?)(\D+?0?)\^?[123]?)|(?:e?(\D+?0?)(?:\^|\*\*)?\{?-[123]\}?)"
)
MENTIONS = {
    "time": r"t|times?",
    "length": r"[xyz]|lengths?|coord(?:inate)?s?|positions?",
    "values": r"function|density",
}


def _plain(text: str) -> str:
    """In lower case, without accents, superscripts and blanks."""
    letters = unicodedata.normalize("NFKD", text.lower()).replace("\u2212", "-")
    return "".join(letter for letter in letters if not (unicodedata.combining(letter) or letter.isspace()))


def known_unit(kind: str, text: str) -> str | None:
    """The name of a unit of length, time or energy, or for "values" the meaning of a density's."""
    plain = _plain(text)
    if kind != "values":
        return next((name for name, spelling in SPELLINGS[kind].items() if re.fullmatch(spelling, plain)), None)
    if re.fullmatch(ATOMIC, plain):
        return "per-bohr"
    inverse = INVERSE.fullmatch(plain)
    meaning = inverse and f"per-{known_unit('length', inverse[1] or inverse[2]) or inverse[1]}"
    return meaning if meaning in VALUES else None


def _is_unit(text: str) -> bool:
    return any(known_unit(kind, text) for kind in (*SPELLINGS, "values"))


def split_unit(cell: str) -> tuple[str, str | None]:
    """A header cell's name in lower case, and its unit: `t (fs)`, `x [nm]`, `t/fs`, `t_fs` or `time in fs`."""
    if found := IN_BRACKETS.fullmatch(cell := cell.strip()):
        unit = (found[2] or found[3] or "").strip()
        # The corner of a matrix, as in t/x, names the other axis.
        return found[1].lower(), None if re.match(r"([txyz]|time)?($|\s*[(\[,])", unit) else unit
    if (found := APPENDED.fullmatch(cell)) and (_is_unit(found[2]) or OTHERS.fullmatch(found[2])):
        return found[1].lower(), found[2]
    return cell.lower(), None


def mentioned_unit(kind: str, text: str) -> str | None:
    """A unit that a title or comment gives: `t in fs`, `coords = b`, or `units: fs, Angstrom`."""
    pattern = rf"(?<![^\W_])(?:{MENTIONS[kind]})(?:\s+units?)?\s*(?:\sin\s|[=:(\[])\s*([^\s,;)\]]+)"
    words = re.findall(pattern, text, re.IGNORECASE)
    for listed in re.findall(r"\bunits?(?:\s*[:=]|\s+(?:are|of)\b)(.*)", text, re.IGNORECASE):
        words += re.split(r"[\s,;]+", listed) if "=" not in listed else []
    return next((word for word in words if known_unit(kind, word.rstrip("."))), "").rstrip(".") or None
