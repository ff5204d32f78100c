"""Python constraints and skipped failures mean the same at every front door."""

import itertools
import math

import numpy as np
import pytest
from helpers import SMALL, SQUARE
from scipy.optimize import NonlinearConstraint

import hde_jax as hde

QUICK = {"algorithm": SMALL, "max_evals": 400}
TIMES = np.linspace(0, 1, 9)


class Fragile:
    """It fails wherever x[0] <= 0, which includes the centre, and counts how often."""

    def __init__(self, fun):
        self.fun, self.failures = fun, 0

    def __call__(self, x, *args):
        if x[0] <= 0:
            self.failures += 1
            raise RuntimeError("no mesh")
        return self.fun(x, *args)


def bowl(x):
    return np.sum((x - 1) ** 2, axis=-1)


def line(p, t):
    return p[0] * t + p[1]


def by_minimize(**options):
    return hde.minimize(hde.External(bowl), SQUARE, **QUICK | options)


def by_tell(**options):
    state = hde.init(SQUARE, **QUICK | options)
    while not state.done:
        points, state = hde.ask(state)
        state = hde.tell(state, bowl(np.asarray(points)))
    return state.result


def by_fit(model=line, **options):
    ydata = TIMES + 1 + 0.01 * np.sin(40 * TIMES)
    return hde.fit(hde.External(model, on_error="skip"), TIMES, ydata, SQUARE, **QUICK | options)


DOORS = [by_minimize, by_tell, pytest.param(by_fit, marks=pytest.mark.slow)]


@pytest.mark.parametrize("solve", DOORS)
def test_a_transposed_batch_is_refused(solve):
    transposed = hde.External(lambda x: x.T, batched=True)
    with pytest.raises(ValueError, match="one row per point"):
        solve(constraints=NonlinearConstraint(transposed, 1, np.inf))


def test_a_constraint_may_not_change_its_number_of_values_between_batches():
    calls = itertools.count()
    rule = hde.External(lambda x: x[: 1 + (next(calls) >= 20)])
    with pytest.raises(ValueError, match="constraint returned 1 values at one point and 2 at"):
        by_minimize(constraints=NonlinearConstraint(rule, 0, 9))


@pytest.mark.parametrize("solve", DOORS)
def test_skipped_constraint_failures_are_counted_with_one_warning(solve):
    root = Fragile(lambda x: [math.sqrt(x[0]), x[1] ** 2])
    with pytest.warns(RuntimeWarning, match="constraint failed at") as seen:
        result = solve(constraints=NonlinearConstraint(hde.External(root, on_error="skip"), 0, 3))
    assert len(seen) == 1
    np.testing.assert_allclose(result.x, 1, atol=0.2)
    before_the_run = 5 if solve is by_fit else 0  # to learn how many values it has
    assert 0 <= root.failures - result.failures <= before_the_run < result.failures


@pytest.mark.slow
@pytest.mark.parametrize("solve", [by_minimize, by_tell])
def test_the_default_takes_an_equality_that_fails_at_the_centre_and_for_whole_batches(solve):
    gap = hde.External(Fragile(lambda x: [x[0] - x[1]] * 2), on_error="skip")
    rules = [NonlinearConstraint(gap, 0, 0), NonlinearConstraint(lambda x: x, -5, 5)]
    with pytest.warns(RuntimeWarning, match="constraint failed at"):
        result = solve(constraints=rules, algorithm="auto", max_evals=1500)
    np.testing.assert_allclose(result.x, 1, atol=0.01)


def test_objective_and_constraint_share_the_count_and_the_warning():
    fun, limit = Fragile(bowl), Fragile(np.sum)
    rule = NonlinearConstraint(hde.External(limit, on_error="skip"), 0, 9)
    with pytest.warns(RuntimeWarning, match="constraint failed .* objective failed") as seen:
        result = hde.minimize(hde.External(fun, on_error="skip"), SQUARE, constraints=rule, **QUICK)
    assert len(seen) == 1
    assert result.failures == fun.failures + limit.failures
    assert f"failures: {result.failures}" in repr(result)
    assert by_minimize(constraints=NonlinearConstraint(np.sum, 0, 9)).failures == 0


@pytest.mark.slow
def test_a_fit_warns_once_for_its_search_and_descents():
    model = Fragile(line)
    with pytest.warns(RuntimeWarning, match="failed at") as seen:
        result = by_fit(model, runs=2)
    assert len(seen) == 1
    assert result.failures == result.best().failures == model.failures
