"""The file of calls beside a checkpoint. It is only added to, so a save costs what is new."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from hde_jax.objective.auxiliary import Output
from hde_jax.objective.record import Call, Record

_ARRAY = "numpy.ndarray"


class CallsFile:
    """A line of JSON for each call. The checkpoint says how many of its bytes count."""

    def __init__(self, checkpoint: Path, record: Record) -> None:
        self._path, self._record = checkpoint.with_name(checkpoint.name + ".calls"), record
        self._written = 0, 0  # calls and bytes

    def save(self) -> int:
        """Returns the bytes that count."""
        calls, (count, size) = self._record.calls, self._written
        new = "".join(map(_line, calls[count:])).encode()
        with self._path.open("r+b" if size else "wb") as file:
            file.seek(size)  # what follows is of a save that was cut short
            file.write(new)
            file.truncate()
            file.flush()
            os.fsync(file.fileno())
        self._written = len(calls), size + len(new)
        return size + len(new)

    def load(self, size: int) -> None:
        text = self._path.read_bytes()[:size] if self._path.exists() else b""
        try:
            if len(text) < size:
                raise ValueError(f"it has {len(text)} of {size} bytes")
            calls = [_call(line) for line in text.splitlines()]
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self._path} holds the checkpoint's calls, and is missing or damaged ({error}). "
                "Keep the two files together, or choose another path."
            ) from error
        for call in calls:
            self._record.add(call)
        self._written = len(self._record.calls), size


def _line(call: Call) -> str:
    point, (values, aux), violation, run = call
    fields = {"run": run, "x": point.tolist(), "fun": values, "violation": violation, "aux": aux}
    return json.dumps(fields, default=_as_json, skipkeys=True) + "\n"


def _call(line: bytes) -> Call:
    fields = json.loads(line, object_hook=_from_json)
    output = Output(fields["fun"], fields["aux"])
    return Call(np.array(fields["x"]), output, fields["violation"], fields["run"])


def _as_json(value: object) -> object:
    if isinstance(value, np.ndarray):
        return {_ARRAY: value.tolist(), "dtype": value.dtype.str}
    return value.item() if isinstance(value, np.bool_ | np.integer | np.float32) else str(value)


def _from_json(fields: dict[str, Any]) -> object:
    return np.array(fields[_ARRAY], fields["dtype"]) if _ARRAY in fields else fields
