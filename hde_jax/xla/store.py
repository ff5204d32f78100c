"""The store of compiled programs: what tells one from another, and the folder that keeps them.

Only programs that hold nothing of the user's have a name between processes, and so reach the disk.
Loading one runs its code, so nothing is read that another user could have written. Whatever goes
wrong with the folder costs only a compilation.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import logging
import os
import platform
import re
import stat
import sys
import tempfile
import time
import types
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jax.extend.backend
import jaxlib
import numpy as np
import platformdirs

from hde_jax import versions
from hde_jax.fingerprint import is_ours
from hde_jax.machine import default_device
from hde_jax.trees import PyTree

_PACKAGE = __name__.partition(".")[0]
_SETTINGS = tuple(sorted(jax.config.values))  # later ones belong to modules that we do not use
_PLAIN_VALUES = int, float, str, bytes, np.generic, np.dtype, enum.Enum
_CPU_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")
VARIABLE = "HDE_JAX_CACHE_DIR"
SIZE_LIMIT = 500 * 2**20
_OFF = ("", "0", "off", "none", "false")
_OUR_FILES = re.compile(r"[0-9a-f]{64}\.(program|\w+\.partial)")
_ABANDONED_AFTER = 3600  # seconds, for the partial file of a writer that was killed
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class UnstorableError(Exception):
    """The program holds something of the user's, such as their function or their class."""


def of_arguments(arguments: PyTree) -> Hashable:
    """Their structure, and each array's type and its devices, unless that is the default one."""
    leaves, structure = jax.tree.flatten(arguments)
    usual = {default_device()}

    def placement(leaf: object) -> Hashable:
        sharding = getattr(leaf, "sharding", None)
        return None if sharding is None or sharding.device_set == usual else sharding

    return structure, tuple((_type_of(leaf), placement(leaf)) for leaf in leaves)


def _type_of(leaf: object) -> Hashable:
    aval = jax.typeof(leaf)
    return aval.shape, aval.dtype, aval.weak_type


def of_settings() -> Hashable:
    values = jax.config.values
    settings = repr([(name, values[name]) for name in _SETTINGS])
    mesh = jax.sharding.get_abstract_mesh()
    return default_device(), None if mesh.empty else mesh, settings, of_compiler()


def of_compiler() -> bytes:
    """XLA's flags as XLA read them, which it does only once, with the options that JAX adds."""
    options = jax.extend.backend.get_compile_options(num_replicas=1, num_partitions=1)
    return hashlib.sha256(options.SerializeAsString()).digest()


def file_name(key: Hashable) -> str | None:
    """The name of a program on disk, or None for one that may only be kept in memory."""
    try:
        description = _describe(key)
    except UnstorableError:
        return None
    return hashlib.sha256(repr((_installation(), description)).encode()).hexdigest()


def _describe(thing: Any) -> str:
    """Equal in two processes only for things that act alike. Users' code is never described."""
    kind = type(thing)
    if thing is None or isinstance(thing, _PLAIN_VALUES):
        return repr(thing)
    if isinstance(thing, tuple | list):
        return f"{kind.__name__}({','.join(map(_describe, thing))})"
    if isinstance(thing, jax.tree_util.PyTreeDef):
        return _describe((thing.node_data(), thing.children()))
    if isinstance(thing, jax.Device):
        client = thing.client
        return _describe((client.platform, client.platform_version, thing.device_kind, thing.id))
    if isinstance(thing, type | types.FunctionType) and _is_known(thing):
        return f"{thing.__module__}.{thing.__qualname__}"
    if is_ours(kind) and hasattr(thing, "lasting_parts"):
        return _describe((kind, thing.lasting_parts()))
    if dataclasses.is_dataclass(thing) and is_ours(kind):
        fields = [field.name for field in dataclasses.fields(thing) if field.compare]
        return _describe((kind, [getattr(thing, name) for name in fields]))
    raise UnstorableError(kind)


def _is_known(definition: type | types.FunctionType) -> bool:
    is_local = "<" in definition.__qualname__
    return (is_ours(definition) and not is_local) or definition in (tuple, list, dict, type(None))


def _source_digest() -> str:
    digest = hashlib.sha256()
    for folder, subfolders, names in os.walk(os.path.dirname(os.path.dirname(__file__))):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(names):
            if name.endswith((".py", ".pyc")):
                with open(os.path.join(folder, name), "rb", buffering=0) as file:
                    digest.update(name.encode() + file.read())
    return digest.hexdigest()


# Taken on import, as an upgrade may replace the files under a running process.
_SOURCE = _source_digest()


@functools.cache
def _installation() -> tuple[str, ...]:
    libraries = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return _SOURCE, sys.modules[_PACKAGE].__version__, *libraries, platform.machine(), _processor()


def _processor() -> str:
    """Its model and features; where the system does not list them, the machine's name."""
    try:
        with Path("/proc/cpuinfo").open() as file:
            first = file.read(2**14).partition("\n\n")[0]
    except OSError:
        first = ""
    listed = [line for line in first.splitlines() if line.startswith(_CPU_FIELDS)]
    return "\n".join(listed) or platform.node()


def is_on() -> bool:
    return versions.LOADS_EXECUTABLES_SAFELY and os.environ.get(VARIABLE, "on").lower() not in _OFF


def _folder() -> Path:
    if chosen := os.environ.get(VARIABLE):
        return Path(chosen).expanduser()
    return platformdirs.user_cache_path("hde-jax", appauthor=False, opinion=False) / "programs"


def read(name: str) -> bytes | None:
    """None unless the entry is there, whole, and could only have been written by this user."""
    path = _folder() / f"{name}.program"
    try:
        if not _may_use(path.parent):
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, contents = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # those that were used longest ago are dropped first
    return contents if checksum == _checksum(name, contents) else None


def write(name: str, contents: bytes) -> None:
    home = _folder()
    with contextlib.suppress(OSError):
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _may_use(home):
            return
        descriptor, partial = tempfile.mkstemp(".partial", f"{name}.", home)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(name, contents) + contents)
            os.replace(partial, home / f"{name}.program")
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(home)


def _checksum(name: str, contents: bytes) -> bytes:
    return hashlib.sha256(name.encode() + contents).digest()


def _may_use(home: Path) -> bool:
    is_private = _is_private(home.stat())
    if not is_private:
        _tell_once(home)
    return is_private


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows keeps a user's own folders private by other means
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _tell_once(home: Path) -> None:
    """Not a warning, which a user's filter could turn into an error that ends the run."""
    logging.getLogger("hde_jax").warning(
        "hde-jax keeps no compiled programs in %s, because other users can write to it. Make it "
        "yours alone (chmod 700), or set %s to another folder.",
        home,
        VARIABLE,
    )


def _trim(home: Path) -> None:
    """Only files with our names are touched, as the user may have chosen a folder in use."""
    with os.scandir(home) as entries:
        ours = [(e.stat(), e.path) for e in entries if _OUR_FILES.fullmatch(e.name)]
    size = 0
    for status, path in sorted(ours, key=lambda entry: -entry[0].st_mtime):
        size += status.st_size
        is_old = time.time() - status.st_mtime > _ABANDONED_AFTER
        if size > SIZE_LIMIT or (is_old and path.endswith(".partial")):
            Path(path).unlink(missing_ok=True)
