import shutil

import numpy as np
import pytest
from helpers import ROOT

import hde_jax as hde

TIMES = np.linspace(0, 4, 20)


def fit_decay(path):
    calls = []

    def decay(p, t):
        calls.append(1)
        return p[0] * np.exp(-p[1] * t)

    values = 3 * np.exp(-TIMES / 2) + 0.01 * np.cos(9 * TIMES)
    return hde.fit(hde.External(decay), TIMES, values, [(0, 9)] * 2, checkpoint=path), calls


@pytest.mark.slow
def test_a_saved_fit_of_version_1_is_not_repeated(tmp_path):
    for name in ("fit-v1.npz", "fit-v1.npz.descents"):
        shutil.copy(ROOT / "tests" / "fixtures" / name, tmp_path)
    result, calls = fit_decay(tmp_path / "fit-v1.npz")
    np.testing.assert_allclose(result.x, [3, 0.5], atol=0.01)
    assert len(calls) < 20 < result.nfev
