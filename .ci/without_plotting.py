"""Run where the plot extra is not installed: the core works, and a plot says what to install."""

import importlib.resources

import hde_jax as hde

assert importlib.resources.files(hde).joinpath("py.typed").is_file()
result = hde.minimize(lambda x: (x**2).sum(), [(-1, 1)], history=True)
assert result.fun < 1e-9
try:
    hde.plot.convergence(result)
except ImportError as error:
    print(error)
    if "pip install matplotlib" not in str(error):
        raise
else:
    raise SystemExit("matplotlib was installed with the core")
