"""The Kohn-Sham potential of a time-dependent electron density.

The names below are the public API. Modules inside the package are not.
"""

from .api import compare, invert, plot, propagate, simulate, spectrum, verify
from .datasets.result import Result
from .datasets.trace import Trace
from .errors import InputError, Interrupted, NotFollowedError, VkshpcError
from .functionals.own import KohnShamState
from .potentials.interaction import Interaction
from .version import VERSION as __version__
from .workflows.compare import Comparison
from .workflows.spectrum import Spectrum
from .workflows.stream import Frame, Stream
from .workflows.verify import Verification

__all__ = [
    "Comparison",
    "Frame",
    "InputError",
    "Interaction",
    "Interrupted",
    "KohnShamState",
    "NotFollowedError",
    "Result",
    "Spectrum",
    "Stream",
    "Trace",
    "Verification",
    "VkshpcError",
    "__version__",
    "compare",
    "invert",
    "plot",
    "propagate",
    "simulate",
    "spectrum",
    "verify",
]
