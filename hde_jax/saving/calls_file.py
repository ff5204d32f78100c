"""The file of calls beside a checkpoint. It is only added to, so a save costs what is new."""

import base64
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from hde_jax.objective.auxiliary import Output
from hde_jax.objective.record import Call, Record

_ARRAY, _NPY = "numpy.ndarray", "numpy.npy"
_PLAIN_TYPES = "?efdU" + np.typecodes["AllInteger"]  # whose entries JSON holds exactly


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
        # They set no standard for later calls, as the search may drop those of its last batch.
        self._record.calls += calls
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
    if not isinstance(value, np.ndarray | np.generic | complex):
        return str(value)
    array = np.asanyarray(value)
    dtype = array.dtype
    is_foreign = dtype.hasobject or dtype.isbuiltin == 2  # such as bfloat16
    if is_foreign or (np.ma.is_masked(array) and dtype.kind != "f"):  # only floats have a NaN
        return array.tolist()
    if dtype.char in _PLAIN_TYPES and array.size:
        return {_ARRAY: array.tolist(), "dtype": dtype.str} if array.ndim else array.tolist()
    np.save(file := io.BytesIO(), np.asarray(array), allow_pickle=False)
    return {_NPY: base64.b64encode(file.getvalue()).decode()}


def _from_json(fields: dict[str, Any]) -> object:
    if _NPY in fields:
        file = io.BytesIO(base64.b64decode(fields[_NPY]))
        return np.lib.format.read_array(file, allow_pickle=False)[()]
    return np.array(fields[_ARRAY], fields["dtype"]) if _ARRAY in fields else fields
