"""What evaluating a batch tells, beyond the fitness that ranks its points."""

from typing import NamedTuple

from jax import Array


class Limits(NamedTuple):
    """`lower <= c(x) <= upper` for the m values of all constraints, in order."""

    lower: Array  # [m]; an equality's limits lie its tolerance apart on either side
    upper: Array  # [m]
    is_equality: Array  # [m]


class Evaluation(NamedTuple):
    """The objective and constraints at n points. Any entry may be NaN.

    With several objectives, `values` and `gradients` have an axis for them after the first.
    """

    values: Array  # [n]
    violations: Array | None = None  # [n], with constraints
    constraint_values: Array | None = None  # [n, m], if the search reads them
    gradients: Array | None = None  # [n, D], if it asked for them
    jacobians: Array | None = None  # [n, m, D], likewise
