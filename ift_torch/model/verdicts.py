"""An item's verdict: the one word that a panel acts on.

A grade describes this sample, in which an item is flagged because its effect came out large. The
chance of a moderate or large effect allows for that, so the chance decides.
"""

LIKELY = "likely"
POSSIBLE = "possible"
DOUBTFUL = "doubtful"
NONE = "none"
NOT_TESTED = "not tested"
OF_FLAGS = (LIKELY, POSSIBLE, DOUBTFUL)

LEAST_LIKELY = 0.75
LEAST_POSSIBLE = 0.25


def by_chance(chance: float | None) -> str:
    """A flag's verdict. Without a chance it cannot be dismissed, and nor can it be relied on."""
    if chance is None:
        return POSSIBLE
    if chance >= LEAST_LIKELY:
        return LIKELY
    return POSSIBLE if chance >= LEAST_POSSIBLE else DOUBTFUL
