"""JAX 0.10.2 to 0.11.2 miscompile the arctangent, though only for a processor with AVX-512."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hde_jax as hde
from hde_jax import versions
from hde_jax.operators.adaptation import draw_scale_factor
from hde_jax.operators.randomness import Stream
from hde_jax.store import keys
from hde_jax.xla import effort

WIDTH = "xla_cpu_prefer_vector_width"
# What users get, and conftest.py turns off to save time.
USUAL = {"xla_cpu_use_fusion_emitters": True} if versions.HAS_OLDER_CODE_GENERATOR else {}


@pytest.fixture(autouse=True)
def _optimised(_quick_compilation):
    jax.config.update("jax_disable_most_optimizations", False)


def scale_factors(means):
    random = Stream.of(jnp.array([1, 2], jnp.uint32), 3, jnp.arange(len(means), dtype=jnp.int32))
    return draw_scale_factor(random, means)


def test_scale_factors_are_right_in_the_widest_vectors(monkeypatch):
    means = np.linspace(0.01, 1, 180)
    found = jax.jit(scale_factors, compiler_options=USUAL | {WIDTH: 512})(means)
    monkeypatch.setattr(versions, "HAS_BROKEN_WIDE_ATAN", False, raising=False)
    plain = jax.jit(lambda m: scale_factors(m), compiler_options={WIDTH: 128})(means)
    np.testing.assert_allclose(found, plain, rtol=1e-10)


def test_an_objective_with_an_arctangent_gets_its_true_values(monkeypatch):
    for_loops = effort.for_loops
    monkeypatch.setattr(effort, "for_loops", lambda *given: for_loops(*given) | USUAL)

    def fun(x, maths=jnp):
        return maths.sum(maths.arctan(x - 1) ** 2, axis=-1)

    algorithm = hde.DE(population_size=180)
    result = hde.minimize(fun, [(-5, 5)] * 4, algorithm=algorithm, runs=2, max_evals=900)
    np.testing.assert_allclose(result.fun, fun(np.asarray(result.x), np), rtol=1e-12)


@pytest.mark.parametrize(
    ("fn", "is_at_risk"),
    [
        (jnp.arctan, True),
        (lambda x: jnp.arctan2(x, 1.0), True),
        (lambda x: jnp.log(jax.lax.complex(jnp.ones_like(x), x)).imag, True),
        (jnp.arctanh, False),
        (scale_factors, False),
    ],
)
def test_only_a_program_at_risk_gets_narrower_vectors(fn, is_at_risk, monkeypatch):
    width = effort.for_loops("cpu")[WIDTH]
    monkeypatch.setattr(versions, "HAS_BROKEN_WIDE_ATAN", True)
    program = jax.jit(lambda x: fn(x)).lower(np.ones(8))
    assert width(program) == (256 if is_at_risk else 512)
    monkeypatch.setattr(versions, "HAS_BROKEN_WIDE_ATAN", False)
    assert width(program) == 512


def test_a_program_with_such_an_option_can_be_stored():
    assert keys.file_name(tuple(effort.for_loops("cpu").items()))
