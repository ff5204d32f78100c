"""Heterogeneous differential evolution in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from hde_jax import algorithms
from hde_jax.algorithms.base import Algorithm
from hde_jax.algorithms.de import DE
from hde_jax.algorithms.default.adaptive_hde import AdaptiveHDE
from hde_jax.algorithms.degl import DEGL
from hde_jax.algorithms.hde import HDE
from hde_jax.algorithms.jade import JADE
from hde_jax.algorithms.jde import JDE
from hde_jax.algorithms.jso import JSO
from hde_jax.algorithms.lshade import LSHADE
from hde_jax.algorithms.mde import MDE
from hde_jax.algorithms.nsde import NSDE
from hde_jax.algorithms.ode import ODE
from hde_jax.algorithms.strategies import Parents
from hde_jax.ask_tell import State, ask, init, tell
from hde_jax.core.front import Front
from hde_jax.core.result import History, Result, Status
from hde_jax.driver.monitor import Snapshot
from hde_jax.objective.bounds import Box, Choice, Integer, Log, Near
from hde_jax.objective.external import External
from hde_jax.objective.record import Record
from hde_jax.objective.tracing.functions import Noisy
from hde_jax.optimize import maximize, minimize
from hde_jax.trade_offs import pareto

if TYPE_CHECKING:
    from hde_jax import plot, problems
    from hde_jax.adapters.scipy.interface import differential_evolution
    from hde_jax.fitting.interface import fit
    from hde_jax.studies.comparison import compare
    from hde_jax.studies.peers import Peer
    from hde_jax.studies.study import Study
    from hde_jax.studies.tables import Table

__version__ = "0.4.0"

__all__ = [
    "DE",
    "DEGL",
    "HDE",
    "JADE",
    "JDE",
    "JSO",
    "LSHADE",
    "MDE",
    "NSDE",
    "ODE",
    "AdaptiveHDE",
    "Algorithm",
    "Box",
    "Choice",
    "External",
    "Front",
    "History",
    "Integer",
    "Log",
    "Near",
    "Noisy",
    "Parents",
    "Peer",
    "Record",
    "Result",
    "Snapshot",
    "State",
    "Status",
    "Study",
    "Table",
    "algorithms",
    "ask",
    "compare",
    "differential_evolution",
    "fit",
    "init",
    "maximize",
    "minimize",
    "pareto",
    "plot",
    "problems",
    "tell",
]

# With these and the parts of SciPy that they need, importing the package would take twice as long.
_ON_DEMAND = {
    "fit": "hde_jax.fitting.interface",
    "Peer": "hde_jax.studies.peers",
    "differential_evolution": "hde_jax.adapters.scipy.interface",
    "compare": "hde_jax.studies.comparison",
    "Study": "hde_jax.studies.study",
    "Table": "hde_jax.studies.tables",
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "problems"):
        return importlib.import_module(f"hde_jax.{name}")
    if name in _ON_DEMAND:
        return getattr(importlib.import_module(_ON_DEMAND[name]), name)
    raise AttributeError(f"module 'hde_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
