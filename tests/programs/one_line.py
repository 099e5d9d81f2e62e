"""The API on a 1D grid, where rank 0 does the work."""

import numpy as np
import pytest

import vkshpc
from support import blind, error_against, shaken

source = vkshpc.simulate(shaken(stop=0.6))
result = vkshpc.invert(blind(source, slice(12)))
assert error_against(source, result) < 1e-6 and result.attributes["ranks"] == 3
with pytest.raises(vkshpc.InputError, match="NaN"):
    vkshpc.invert(blind(source, density=source.density * np.nan))
jumping = np.concatenate([source.density[:40], source.density[40:, ::-1]])
with pytest.raises(vkshpc.NotFollowedError) as caught:
    vkshpc.invert(blind(source, derivatives=False, density=jumping))
assert len(caught.value.result.frames) == 40
print("checked")
