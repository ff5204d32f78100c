"""The calls that wrote tests/fixtures/more-files-0.3.0. They must not be edited."""

import jax
import numpy as np
from calls_of_0_3_0 import BOX, SMALL, bowl
from scipy.optimize import LinearConstraint

import hde_jax as hde


def polish(**options):
    """It was stopped in its polish."""
    options |= {"constraints": LinearConstraint([1, 1], -np.inf, 1), "polish": True}
    return hde.minimize(hde.External(bowl), BOX, algorithm=SMALL, max_evals=200, **options)


def noisy(**options):
    """It had finished."""
    fun = hde.Noisy(lambda x, key: bowl(x) + jax.random.normal(key))
    return hde.minimize(fun, BOX, max_evals=600, **options)
