"""From a name or a callable to a functional."""

from typing import NamedTuple

from ..errors import InputError
from .exchange import EXACT_EXCHANGE, exact_exchange
from .libxc import Libxc
from .own import OwnFunctional, own_functional
from .protocol import Electrons, Functional

# The electron gas in each dimension: its interaction, and libxc's exchange and correlation for that. They are by Helbig
# and others (Phys. Rev. A 83, 032503), Attaccalite and others (Phys. Rev. Lett. 88, 256601), and Perdew and Wang.
GASES = {
    1: ("soft-coulomb", "lda_x_1d_soft,lda_c_1d_csc"),
    2: ("coulomb", "lda_x_2d,lda_c_2d_amgb"),
    3: ("coulomb", "lda_x,lda_c_pw"),
}


class Choice(NamedTuple):
    name: str
    functional: Functional
    warning: str | None = None


def _unlike_the_gas(electrons: Electrons) -> str | None:
    """How the interaction differs from that for which the LDA of this dimension is made, if it does."""
    interaction, dimension = electrons.interaction, electrons.space.dimension
    form = GASES[dimension][0]
    if interaction.form == form and interaction.strength == 1 and (form == "coulomb" or interaction.softening == 1):
        return None
    softened = interaction.form in ("soft-coulomb", "shifted-coulomb", "exponential")
    return (
        f"the LDA in {dimension}D is made for the interaction '{form}'{' with a softening of 1' * (dimension == 1)}, "
        f"and this one is '{interaction.form}'{f' with a softening of {interaction.softening:g}' * softened}"
        + (f", times {interaction.strength:g}" if interaction.strength != 1 else "")
    )


def chosen(xc: str | OwnFunctional, electrons: Electrons) -> Choice:
    if callable(xc):
        name = getattr(xc, "__name__", type(xc).__name__)
        return Choice(name, own_functional(electrons, xc, name))
    if not isinstance(xc, str):
        raise InputError(f"--xc: must be a name or a callable, not {xc!r}")
    name, space, unlike = xc.strip().lower(), electrons.space, _unlike_the_gas(electrons)
    if name == EXACT_EXCHANGE:
        return Choice(name, exact_exchange(electrons))
    if space.grid.hopping is not None:
        raise InputError(f"--xc: libxc has nothing for a Hubbard chain; use {EXACT_EXCHANGE}, or your own in Python")
    code = GASES[space.dimension][1] if name == "lda" else name
    if name == "lda" and unlike:
        raise InputError(f"--xc: no LDA suits: {unlike}. Name a functional of libxc to use it all the same")
    local = Libxc(space, code, electrons.polarised, electrons.double_grid, ("lda", EXACT_EXCHANGE))
    warning = unlike and f"check that '{name}' suits the interaction: {unlike}"
    return Choice(name if code == name else f"{name} ({code})", lambda instant: local(instant.densities), warning)
