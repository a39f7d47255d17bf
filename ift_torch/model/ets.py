"""The delta scale of ETS, and its limits between negligible, moderate and large DIF."""

from typing import TypeVar

import numpy as np

DELTA_PER_LOGIT = 2.35
MODERATE_EFFECT = 1.0
LARGE_EFFECT = 1.5
# Contrasts grade items of more than two categories by a mean difference, in SDs of the item.
MODERATE_DIFFERENCE = 0.17
LARGE_DIFFERENCE = 0.25

Sizes = TypeVar("Sizes", float, np.ndarray)


def least_large_effect(margin: Sizes) -> Sizes:
    """From this size on an effect is large: at least 1.5, and significantly over 1.

    `margin` is how far the effect's one-sided confidence limit lies from it.
    """
    just_significant = np.nextafter(MODERATE_EFFECT + margin, np.inf)
    return np.maximum(LARGE_EFFECT, just_significant)
