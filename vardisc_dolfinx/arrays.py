"""Array types shared by all layers."""

from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]
Indices = npt.NDArray[np.integer[Any]]
Mask = npt.NDArray[np.bool_]

EPS = float(np.finfo(np.float64).eps)
