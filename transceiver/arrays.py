"""Names for the array types that cross module boundaries."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Samples: TypeAlias = NDArray[np.complex64]
"""Contiguous baseband samples or symbols; full scale is 1.0."""

Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Reals: TypeAlias = NDArray[np.floating[Any]]
Floats: TypeAlias = NDArray[np.float32]
Indices: TypeAlias = NDArray[np.int32]

Bits: TypeAlias = NDArray[np.uint8]
"""One bit, 0 or 1, in each element."""

Llrs: TypeAlias = NDArray[np.int16]
"""Fixed-point log(P(0) / P(1)); see `transceiver.coding.ldpc_decoder.LLR_UNIT`."""
