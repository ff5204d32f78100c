"""Writing a study in the format of IOHprofiler, which IOHanalyzer and `iohinspector` read."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hde_jax import checks
from hde_jax.studies.cells import Arrays, Outcome

_FORMAT_VERSION = "0.3.18"  # of the ioh release whose files these follow
# Readers find the start of a run by its line for evaluation 1, so one without a value has this.
_UNKNOWN_START = "1 None"


def export(study: Mapping[str, Mapping[str, Outcome]], targets: np.ndarray, folder: Path) -> None:
    """The study is given by the labels of its algorithms, and then of its problems."""
    if folder.exists() and any(folder.iterdir()):
        raise FileExistsError(
            f"{folder} is not empty, and a reader would mix its files with this study. Choose a "
            "new folder."
        )
    errors = np.array([each.arrays["errors"] for row in study.values() for each in row.values()])
    if unanswered := np.count_nonzero(~np.isfinite(errors)):
        checks.warn(
            f"{unanswered} of {errors.size} runs found no feasible point with a finite "
            "value, so they have no values to export, and a reader's averages leave them out. Use "
            "Study.summary() or Study.ert(), which count them."
        )
    for column, (algorithm, outcomes) in enumerate(study.items(), start=1):
        home = folder / f"{column}-{_file_name(algorithm)}"
        functions: dict[str, list[Outcome]] = {}
        for label, outcome in outcomes.items():
            functions.setdefault(outcome.settings.get("problem", label), []).append(outcome)
        is_bbob = all(re.fullmatch(r"bbob_f\d+", name) for name in functions)
        for index, (name, by_dimension) in enumerate(functions.items(), start=1):
            number = int(name.removeprefix("bbob_f")) if is_bbob else index
            scenarios = [_write_runs(outcome, targets, home, number) for outcome in by_dimension]
            description = {
                "version": _FORMAT_VERSION,
                "suite": "BBOB" if is_bbob else "unknown_suite",
                "function_id": number,
                "function_name": name,
                "maximization": False,
                "algorithm": {"name": algorithm, "info": "run by hde_jax.compare"},
                "attributes": ["evaluations", "raw_y"],
                "scenarios": scenarios,
            }
            path = home / f"IOHprofiler_f{number}_{_file_name(name)}.json"
            path.write_text(json.dumps(description, indent=1))


def _file_name(label: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "_", label)[:60]


def _write_runs(
    outcome: Outcome, targets: np.ndarray, home: Path, number: int
) -> dict[str, object]:
    arrays, settings = outcome
    dim, instances = settings.get("dimension", 0), settings.get("instances", [1])
    runs = len(arrays["errors"])
    path = Path(f"data_f{number}", f"IOHprofiler_f{number}_DIM{dim}.dat")
    lines, summaries = [], []
    for run in range(runs):
        nfev, errors = _trace(arrays, run, targets)
        lines += ["evaluations raw_y", *([] if nfev[:1] == [1] else [_UNKNOWN_START])]
        lines += [f"{count} {error!r}" for count, error in zip(nfev, errors, strict=True)]
        spent = int(arrays["curve_nfev"][run, -1])
        found_at, least = (nfev[errors.index(errors[-1])], errors[-1]) if errors else (spent, None)
        summary = {
            "instance": instances[run * len(instances) // runs],
            "evals": spent,
            "best": {"evals": found_at, "y": least, "x": []},
        }
        summaries.append(summary)
    (home / path).parent.mkdir(parents=True, exist_ok=True)
    (home / path).write_text("\n".join([*lines, ""]))
    return {"dimension": dim, "path": path.as_posix(), "runs": summaries}


def _trace(arrays: Arrays, run: int, targets: np.ndarray) -> tuple[list[int], list[float]]:
    """A run's least error so far against evaluations, from its hits and its curve's samples."""
    hits, final = arrays["target_nfev"][run], arrays["errors"][run]
    is_hit = np.isfinite(hits)
    # A sample counts only if it agrees with the hits: it may be infeasible, or a lucky draw.
    samples = np.append(arrays["first_errors"][run], arrays["curves"][run])
    sampled_at = np.append(1, arrays["curve_nfev"][run])
    agrees = ((samples[:, None] <= targets) <= (hits <= sampled_at[:, None])).all(axis=1)
    agrees &= (samples >= final) & (sampled_at > 0)
    nfev = np.concatenate([hits[is_hit], sampled_at[agrees], sampled_at[-1:]]).astype(int)
    errors = np.concatenate([targets[is_hit], samples[agrees], [final]])
    order = np.argsort(nfev, kind="stable")
    order = order[np.isfinite(errors[order])]
    least = np.minimum.accumulate(errors[order])
    by_nfev = dict(zip(nfev[order].tolist(), least.tolist(), strict=True))
    return list(by_nfev), list(by_nfev.values())
