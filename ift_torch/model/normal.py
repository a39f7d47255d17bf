"""The standard normal distribution.

It comes from the standard library, since importing SciPy's would make a command a tenth slower.
"""

import math

import numpy as np


def cdf(z: np.ndarray) -> np.ndarray:
    """P(Z <= z). The complementary error function keeps its digits far into the lower tail."""
    arguments = (z / -math.sqrt(2)).ravel().tolist()
    doubled = np.fromiter(map(math.erfc, arguments), float, z.size)
    return doubled.reshape(z.shape) / 2


def two_sided_p(z: float) -> float:
    """P(|Z| > z), for a z of 0 or more."""
    return math.erfc(z / math.sqrt(2))
