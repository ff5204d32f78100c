"""Calls that were made before the search began, in order to count the objectives."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass
class Opening:
    """The search asks for the same points first, and is then given these values."""

    calls: list[tuple[np.ndarray, np.ndarray]]  # a point and its values
    error: BaseException | None = None  # which ended the calls, and waits until they can be saved

    def hand_over(self, points: np.ndarray, into: list[Any]) -> None:
        """Appends the values of the next points, for as long as it has them."""
        while len(into) < len(points):
            # NumPy and XLA round a logarithmic parameter differently.
            if self.calls and np.allclose(self.calls[0][0], points[len(into)], rtol=1e-5, atol=0):
                into.append(self.calls.pop(0)[1])
            elif self.error is not None:
                error, self.error = self.error, None
                raise error
            else:
                return
