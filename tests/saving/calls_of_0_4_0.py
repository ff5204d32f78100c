"""The calls that wrote tests/fixtures/files-0.4.0, with those of 0.3.0. They must not be edited."""

import numpy as np
from calls_of_0_3_0 import DECAY, TIMES, bowl

import hde_jax as hde


def simulate(p):
    return bowl(p["x"]) + p["count"], {"size": np.abs(p["x"]).sum(), "sides": p["x"]}


def recorded(**options):
    """A callback stopped it after 220 evaluations."""
    bounds = {"x": hde.Near(np.zeros(2), 1), "count": hde.Integer(0, 9)}
    options |= {"has_aux": True, "record": True, "constraints": {"size": (0, 2)}}
    return hde.minimize(hde.External(simulate), bounds, max_evals=600, **options)


def batch(**options):
    """It had finished."""
    images = np.arange(1, 4)[:, None] * DECAY
    return hde.fit(
        lambda p, t: p[0] * np.e ** (-p[1] * t),
        TIMES,
        images,
        [(0, 19)] * 2,
        batch_axes=0,
        **options,
    )
