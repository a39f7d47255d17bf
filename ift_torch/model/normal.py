"""The normal distribution from the standard library, since importing SciPy's would add a tenth to a command's time."""

import math

import numpy as np


def cdf(z: np.ndarray) -> np.ndarray:
    tails = np.fromiter(map(math.erfc, (z / -math.sqrt(2)).ravel().tolist()), float, z.size)
    return tails.reshape(z.shape) / 2


def two_sided_p(z: float) -> float:
    return math.erfc(z / math.sqrt(2))
