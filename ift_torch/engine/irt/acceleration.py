"""Anderson's (1965) acceleration, which brings EM to rest in a fraction of its iterations.

Near the solution, EM's move is a linear function of where it starts. So the last few iterations
show which mix of their starts would hardly move at all, and the next iteration begins there.
"""

import numpy as np

MEMORY = 8  # iterations
FURTHEST = 1.0  # that a parameter is taken beyond where EM put it
RIDGE = 1e-4  # keeps iterations that all went the same way from being mixed with huge weights


class Accelerator:
    """Remembers the iterations of one model."""

    def __init__(self) -> None:
        self.ends: list[np.ndarray] = []
        self.moves: list[np.ndarray] = []

    def next_start(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Where to go on from, after an iteration that took the parameters from start to end."""
        move = end - start
        if self.moves and np.linalg.norm(move) > np.linalg.norm(self.moves[-1]):
            # The solution is still too far away for EM to be linear.
            self.ends.clear()
            self.moves.clear()
        self.ends = [*self.ends[-MEMORY:], end]
        self.moves = [*self.moves[-MEMORY:], move]
        if len(self.moves) == 1:
            return end

        changes = np.diff(self.moves, axis=0)
        products = changes @ changes.T
        products += np.diag(RIDGE * products.diagonal() + 1e-30)
        mix = np.linalg.solve(products, changes @ move)
        leap: np.ndarray = -mix @ np.diff(self.ends, axis=0)
        return end + leap / max(1.0, float(np.abs(leap).max()) / FURTHEST)
