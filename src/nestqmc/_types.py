"""Types used across the package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Keys = NDArray[np.uint64]
# What gives a new seed each time that it is asked.
RandomSource = np.random.Generator | np.random.BitGenerator | np.random.RandomState
Seed = int | np.random.SeedSequence | RandomSource | None
