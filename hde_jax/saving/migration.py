"""Reading older checkpoints. Everything that a result reports is kept.

Up to version 4, the default had other searches, and code was hashed as bytecode, so those files are
recognised by their settings and probes. Version 2 was never released.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hde_jax.algorithms.base import BETWEEN_STAGES
from hde_jax.algorithms.default.adaptive_hde import AdaptiveHDE
from hde_jax.algorithms.operators import uniform_points
from hde_jax.algorithms.randomness import Stream
from hde_jax.core.job import Job
from hde_jax.core.run import Run
from hde_jax.core.setup import Setup
from hde_jax.objective.space import Space
from hde_jax.saving.identity import ALL_SEARCHES, limits_of
from hde_jax.saving.probes import Probes, RunProbes, best_of
from hde_jax.xla.program import Program

Arrays = dict[str, np.ndarray]
Settings = dict[str, Any]

_PROBES = 4
_RENAMED_IN_VERSION_5 = {
    "descent/memory/walks/course/": "descent/memory/sqp/",
    "descent/memory/walks/": "descent/memory/",
    "others/race/memory/": "others/race/",
}
_SINCE_VERSION_5 = ("algorithm code", "constraints", "x0")
_DEFAULT_OF_VERSION_3 = {"width": None, "searches": ALL_SEARCHES, "gradients": 1.0}


def settings_to_compare(header: Settings, job: Job, current: Settings) -> tuple[Settings, Settings]:
    """The saved settings of a file up to version 4, and the job's in the same terms."""
    saved, space = header.get("settings", {}), job.setup.space
    if header["version"] == 1 and saved.get("algorithm", {}).get("class") == "AdaptiveHDE":
        saved = saved | {"algorithm": saved["algorithm"] | _DEFAULT_OF_VERSION_3}
    current = {name: setting for name, setting in current.items() if name not in _SINCE_VERSION_5}
    if header["version"] < 4:
        current |= {
            "bounds": released_digest(*space.identity(released_digest)),
            "constraints": released_digest(limits_of(job)),
            "x0": released_digest(job.x0),
        }
    options = jax.tree.leaves([each.objects for _, each in space.layout.choices])
    if not all(type(option) in (str, int, float, bool) for option in options):
        del current["bounds"]  # whose hash may hold code
    return saved, current


def released_digest(*things: object) -> str:
    """The hash of plain data in checkpoints up to version 3, and in the files of their time."""
    return hashlib.sha256(b"".join(piece + b"\0" for piece in _pieces(things))).hexdigest()[:32]


def _pieces(thing: Any) -> Iterator[bytes]:
    if isinstance(thing, list | tuple | dict):
        yield type(thing).__qualname__.encode()
        for part in thing.items() if isinstance(thing, dict) else thing:
            yield from _pieces(part)
    elif hasattr(thing, "dtype") and not isinstance(thing, float):
        yield from (f"{thing.dtype}{thing.shape}".encode(), np.asarray(thing).tobytes())
    else:
        yield repr(thing).encode()


def probes_of(header: Settings, job: Job, runs: Run) -> RunProbes:
    """Rebuilds the probes of a file up to version 3.

    Such a file has probes only for a traced problem, and holds their values but not their points.
    """
    best, values = best_of(job, runs).rows(slice(1)), np.array(header["objective"]["probes"], float)
    if not len(values):
        return RunProbes(best=best)
    program = Program("the search", _probe_points)
    points, keys = jax.device_get(program(job.setup.space.anonymous()))
    return RunProbes(Probes.of(points, values.reshape(-1, _PROBES).T, keys), best)


def _probe_points(space: Space) -> tuple[jax.Array, jax.Array]:
    random = Stream.of(jnp.zeros(2, "uint32"), 0, jnp.arange(_PROBES))
    points = space.decode(uniform_points(random, "probe", space.lower, space.upper))
    return points, random.key_data("noise")


def current_arrays(
    saved: Arrays, version: int, setup: Setup, fresh: Callable[[], Arrays]
) -> Arrays:
    """The runs' arrays in today's layout. `fresh` gives those of new runs, which takes time."""
    arrays = {name: array for name, array in saved.items() if name != "improved_at"}
    if setup.stall_evals is not None:  # which may be new
        arrays["improved_at"] = saved.get("improved_at", saved["nfev"])
    if version >= 5:
        return arrays
    for old, new in _RENAMED_IN_VERSION_5.items():
        arrays = {name.replace(old, new): array for name, array in arrays.items()}
    arrays = {name: a for name, a in arrays.items() if not name.endswith("descent/memory/watched")}
    if version == 1 and setup.polish:  # its polish was another method, so it starts again
        arrays = _with_replaced(arrays, fresh(), "polish/")
        if "polish/done" in saved.keys() & arrays.keys():
            arrays["polish/done"] = saved["polish/done"]
    if isinstance(setup.algorithm, AdaptiveHDE):
        return _with_fresh_searches(arrays, fresh())
    return arrays


def can_use_pending(version: int, setup: Setup, runs: Run) -> bool:
    """Whether today's search asks for the same points, which files up to version 4 do not hold."""
    is_in_old_polish = version == 1 and setup.polish and np.any(runs.status)
    return version >= 5 or not (is_in_old_polish or isinstance(setup.algorithm, AdaptiveHDE))


def _with_fresh_searches(saved: Arrays, fresh: Arrays) -> Arrays:
    """For the default of any version up to 4, whose searches had other memories.

    It keeps its best point, counts and history. Its population goes on as the pool's first attempt,
    and under noise its estimate stands until another beats it.
    """
    memory, race = "search/memory/", "search/memory/others/race/"
    arrays = fresh | _with_replaced(saved, fresh, memory)
    arrays |= {name: saved[name] for name in fresh.keys() & saved.keys() if name.startswith(race)}
    if (shares := "history/scheme_shares") in saved:  # up to version 3, it lacks the surrogate's
        added = fresh[shares].shape[-1] - saved[shares].shape[-1]
        arrays[shares] = np.pad(saved[shares], [(0, 0), (0, 0), (0, added)])
    nfev, size = saved["nfev"], np.maximum(saved["search/size"], fresh["search/size"])
    changes: dict[str, Any] = {
        "cursor": 0,
        "search/size": size,
        memory + "stage": BETWEEN_STAGES,
        memory + "slot/began_at": nfev,
        memory + "opening/lists_all": False,
        memory + "archive/typical": saved["best_fitness/value"],  # a plateau, for all it knows
        memory + "pool/first_size": size,
        memory + "pool/attempt/age": size,
    }
    for name, value in changes.items():
        arrays[name] = np.where(nfev > 0, value, fresh[name]).astype(fresh[name].dtype)
    # Or the surrogate would take the first slot, which it can only fill with random points here.
    arrays[memory + "spent"] = spent = fresh[memory + "spent"].copy()
    spent[nfev > 0, 1:] = 1
    return arrays


def _with_replaced(saved: Arrays, fresh: Arrays, prefix: str) -> Arrays:
    arrays = {name: array for name, array in saved.items() if not name.startswith(prefix)}
    return arrays | {name: array for name, array in fresh.items() if name.startswith(prefix)}
