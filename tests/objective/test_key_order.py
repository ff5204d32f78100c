"""JAX sorts a dict's keys, but a user's function gets them as the bounds have them."""

import dataclasses
from collections import defaultdict

import numpy as np
import pytest

import hde_jax as hde

FAST = {"algorithm": hde.HDE(population_size=20), "max_evals": 600}


def by_position(p):
    width, (height, depth) = next(iter(p.values())), p["box"].values()
    return (width - 1) ** 2 + (height - 12) ** 2 + (depth - 23) ** 2


@pytest.mark.parametrize("wrap", [hde.External, lambda fun: fun], ids=["python", "traced"])
def test_an_objective_may_take_a_dict_by_position(wrap):
    bounds = {"width": (0, 2), "box": {"height": (10, 14), "depth": (20, 24)}}
    result = hde.minimize(wrap(by_position), bounds, **FAST)
    assert list(result.x) == ["width", "box"]
    np.testing.assert_allclose([*result.x["box"].values()], [12, 23], atol=0.05)


def test_a_dict_inside_a_dataclass_keeps_its_order():
    Design = dataclasses.make_dataclass("Design", ["sizes"])
    box = hde.Box(Design({"b": 0, "a": 5}), Design({"b": 1, "a": 6}))
    result = hde.minimize(hde.External(lambda p: next(iter(p.sizes.values()))), box, **FAST)
    assert result.fun == result.x.sizes["b"] < 0.01


def test_a_defaultdict_keeps_its_order():
    box = hde.Box(defaultdict(float, b=0, a=5), defaultdict(float, b=1, a=6))
    result = hde.minimize(hde.External(lambda p: next(iter(p.values()))), box, record=True, **FAST)
    assert result.fun == result.x["b"] < 0.01
    assert list(result.evaluations.to_frame())[:2] == ["b", "a"]


def test_a_box_and_a_list_with_choices_keep_their_order():
    box = hde.Box({"b": 0, "a": np.full(2, 5)}, {"b": 1, "a": np.full(2, 6)})
    assert list(hde.minimize(hde.External(lambda p: p["b"]), box, **FAST).x) == ["b", "a"]
    options = [{"z": 2, "a": 0}, {"z": 1, "a": 0}]
    result = hde.minimize(hde.External(lambda p: p[0]["z"]), [hde.Choice(options), (0, 1)], **FAST)
    assert result.x[0] is options[1]


@pytest.mark.slow
def test_a_fit_has_its_values_and_errors_in_one_order():
    t = np.linspace(0, 1, 20)

    def line(p, t):
        slope, offset = p.values()
        return slope * t + offset

    result = hde.fit(line, t, 3 * t - 1 + np.cos(40 * t) / 99, {"slope": (0, 9), "offset": (-2, 0)})
    assert list(result.x) == list(result.stderr) == ["slope", "offset"]
    np.testing.assert_allclose([*result.x.values()], [3, -1], atol=0.02)
