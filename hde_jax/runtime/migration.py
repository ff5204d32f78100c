"""Bringing the arrays of an older checkpoint up to date.

Version 1 has another polish and another memory for the default algorithm. Both start afresh, from
the saved best point and population. Version 2 lacks a few arrays of each, which get their first
values. Everything that a result reports is kept.
"""

from typing import Any

import numpy as np

from hde_jax.algorithms.staged import BETWEEN_STAGES

Arrays = dict[str, np.ndarray]

_NEW_DEFAULT_SETTINGS = {
    "width": None,
    "searches": ["pool", "gaussian", "coordinates", "descent"],
    "gradients": 1.0,
}


def settings_from_version_1(settings: dict[str, Any], current: dict[str, Any]) -> dict[str, Any]:
    algorithm = settings.get("algorithm", {})
    if algorithm.get("class") == "AdaptiveHDE":
        algorithm = algorithm | _NEW_DEFAULT_SETTINGS
    return settings | {"algorithm": algorithm, "algorithm code": current["algorithm code"]}


def arrays_from_version_1(saved: Arrays, fresh: Arrays) -> Arrays:
    """`fresh` holds the arrays of runs that have just started, with the same settings."""
    is_default = "search/memory/epoch/start" in saved
    replaced = ("polish/", "stderr", "search/memory/") if is_default else ("polish/",)
    arrays = {name: array for name, array in saved.items() if not name.startswith(replaced)}
    arrays |= {name: array for name, array in fresh.items() if name.startswith(replaced)}
    if "polish/done" in saved and "polish/done" in fresh:
        arrays["polish/done"] = saved["polish/done"]
    return arrays | _default_carried_over(saved, fresh) if is_default else arrays


def arrays_from_version_2(saved: Arrays, fresh: Arrays) -> Arrays:
    added = ("/curvature/shape", "/stencil/is_survey", "/ledger/finder", "/ledger/record_point")
    return {name: array for name, array in fresh.items() if name.endswith(added)} | saved


def _default_carried_over(saved: Arrays, fresh: Arrays) -> Arrays:
    """The pool goes on with the saved population, and the plan chooses who is next."""
    size, nfev = saved["search/size"], saved["nfev"]
    memory = {
        "stage": BETWEEN_STAGES,
        "ledger/began_at": nfev,
        "pool/first_size": size,
        "pool/kept": size,  # so that no member is redrawn
        "pool/attempt/age": np.minimum(size, nfev),
        "pool/cursor": saved["search/memory/cursor"],
        "pool/scheme_ids": saved["search/memory/scheme_ids"],
        **{f"pool/skills/{n}": saved[f"search/memory/skills/{n}"] for n in ("F", "CR", "success")},
    }
    changes = {f"search/memory/{name}": value for name, value in memory.items()} | {"cursor": 0}
    carried = {name: np.full_like(fresh[name], value) for name, value in changes.items()}
    if (name := "history/scheme_shares") in saved:
        added = fresh[name].shape[-1] - saved[name].shape[-1]
        carried[name] = np.pad(saved[name], [(0, 0), (0, 0), (0, added)])
    return carried
