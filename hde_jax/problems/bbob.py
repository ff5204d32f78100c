"""BBOB's 24 noiseless functions, as objectives whose instance is traced data."""

import dataclasses

import jax
import numpy as np
from jax import Array

from hde_jax.problems import bbob_formulas, bbob_instances
from hde_jax.problems.bbob_formulas import Formula, Instance

SUITE = {f"bbob_f{number}": number for number in bbob_formulas.OF_FUNCTION}
LIMIT = 5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """One instance of one function. Instances of one dimension share a compiled program."""

    formula: Formula = dataclasses.field(metadata={"static": True})
    instance: Instance
    least_value: float

    def __call__(self, x: Array) -> Array:
        return bbob_formulas.error(self.formula, x, self.instance) + self.least_value

    def shared_args(self) -> tuple[np.int32, Instance]:
        """The arguments with which `bbob_formulas.any_error` is this less its least value."""
        return np.int32(bbob_formulas.FORMULAS.index(self.formula)), self.instance


def function(name: str, dim: int, instance: int) -> Function:
    number = SUITE[name]
    return Function(
        formula=bbob_formulas.OF_FUNCTION[number],
        instance=bbob_instances.make(number, dim, instance),
        least_value=bbob_instances.least_value(number, instance),
    )
