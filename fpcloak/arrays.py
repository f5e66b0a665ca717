"""Names for the array types."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Counts = NDArray[np.int64]
type Flags = NDArray[np.bool_]
type Curve = Callable[[Array], Array]
