"""From torch to the NumPy arrays that the engines compute with."""

import numpy as np
from torch import Tensor


def as_array(tensor: Tensor) -> np.ndarray:
    """The numbers alone. Under ``vectorize=True`` a gradient has none, and the error says so."""
    try:
        return tensor.numpy(force=True)
    except RuntimeError as error:
        error.add_note("The solver's backward pass cannot be vectorised. Use vectorize=False.")
        raise
