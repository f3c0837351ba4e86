"""Files that serve later processes, in a folder within JAX's persistent cache if that is on.

What is read from them gets run. So only this user may be able to write there, and a file counts
only with the right checksum. Whatever goes wrong is a miss.
"""

import contextlib
import functools
import hashlib
import json
import logging
import os
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from kfjax._compiler.ir import machine

FOLDER = "kfjax"
_PACKAGE = Path(__file__).parents[3]
_IMPORTED = time.time()

logger = logging.getLogger("kfjax")


def is_on() -> bool:
    """Owners and modes are POSIX's, and say nothing of a remote folder."""
    path, limit = _setting("compilation_cache_dir"), _setting("compilation_cache_max_size")
    wanted = path and limit and _setting("enable_compilation_cache")
    return bool(wanted) and "://" not in str(path) and os.name == "posix"


def read(key: str) -> tuple[Any, bytes] | None:
    """What `write` was given."""
    if not is_on():
        return None
    with _excused("read"), _folder() as folder, contextlib.suppress(FileNotFoundError):
        name = _file_name(key)
        with open(os.open(name, os.O_RDONLY | os.O_NOFOLLOW, dir_fd=folder), "rb") as file:
            _check_private(file.fileno(), "a file")
            checksum, content = file.read(32), file.read()
        if checksum != _checksum(name, content):
            raise OSError(f"{name} is damaged")
        with contextlib.suppress(OSError):  # The disk may be read-only.
            os.utime(name, dir_fd=folder)
        head, _, data = content.partition(b"\n")
        return json.loads(head), data
    return None


def write(key: str, head: Any, data: bytes = b"") -> None:
    """`head` is anything that JSON takes. A reader finds the whole file or none."""
    if not is_on():
        return
    content = json.dumps(head, default=np.generic.item).encode() + b"\n" + data
    with _excused("written"), _folder() as folder:
        name, draft = _file_name(key), f"{uuid.uuid4().hex}.draft"
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        try:
            with open(os.open(draft, flags, 0o600, dir_fd=folder), "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, name, src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            os.unlink(draft, dir_fd=folder)
            raise
        if (limit := _setting("compilation_cache_max_size")) > 0:
            _evict(folder, limit)


def _setting(name: str) -> Any:
    return getattr(jax.config, f"jax_{name}")


@contextlib.contextmanager
def _excused(done: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        logger.info("Machine code isn't %s in the persistent cache: %s.", done, error)


@contextlib.contextmanager
def _folder() -> Iterator[int]:
    """It is held open, so that nobody can put another in the place of the one that was checked."""
    outer = Path(_setting("compilation_cache_dir"))
    outer.mkdir(parents=True, exist_ok=True)
    if outer.stat().st_mode & stat.S_IWOTH:
        raise PermissionError(f"anyone may write to {outer}")
    (outer / FOLDER).mkdir(0o700, exist_ok=True)
    folder = os.open(outer / FOLDER, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        _check_private(folder, outer / FOLDER)
        yield folder
    finally:
        os.close(folder)


def _check_private(descriptor: int, what: Any) -> None:
    status = os.fstat(descriptor)
    if status.st_uid != os.geteuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(f"others may write to {what}")


def _evict(folder: int, limit: int) -> None:
    """Those that were used last stay."""
    with os.scandir(folder) as entries:
        files = [(entry.stat(), entry.name) for entry in entries]
    for status, name in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        if (limit := limit - status.st_size) < 0:
            os.unlink(name, dir_fd=folder)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _file_name(key: str) -> str:
    return hashlib.sha256(f"{_versions()} {key}".encode()).hexdigest()


@functools.cache
def _versions() -> str:
    """Those of all that makes the code. kfjax's is its source, which may be a working copy."""
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(hashlib.sha256(path.read_bytes()).digest())
        if path.stat().st_ctime > _IMPORTED:
            raise OSError("kfjax's source has changed since it was imported")
    if source.digest() == hashlib.sha256().digest():
        raise OSError("kfjax's source isn't installed")
    packages = [each.__version__ for each in (jax, jaxlib, np)]
    return repr([source.hexdigest(), *packages, *machine.versions()])
