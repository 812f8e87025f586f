"""The types of most arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Days = NDArray[np.int64]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
