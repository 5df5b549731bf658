"""Small files that several processes share."""

from __future__ import annotations

import errno
import os
import re
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tallygate_emit._process import PerProcess

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        # Unlike flock, this lock does not live on in a forked child.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


_POLL_SEC = 0.005
_ID_WAIT_SEC = 0.5
_ID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}", re.IGNORECASE)
# A file lock belongs to the whole process, so threads need one of their own.
_thread_locks: PerProcess[dict[str, threading.Lock]] = PerProcess(dict)


def folder_from(variable: str, *below: str) -> Path | None:
    base = Path(os.environ.get(variable, ""))
    return base.joinpath(*below) if base.is_absolute() else None


def in_home(*below: str) -> Path | None:
    return folder_from("HOME", *below) or folder_from("USERPROFILE", *below)


def cache_folder(*below: str) -> Path | None:
    if sys.platform == "win32":
        return folder_from("LOCALAPPDATA", *below)
    if sys.platform == "darwin":
        return folder_from("HOME", "Library", "Caches", *below)
    return folder_from("XDG_CACHE_HOME", *below) or folder_from("HOME", ".cache", *below)


def state_folder(app: str, given: str | os.PathLike[str] | None) -> Path | None:
    if given:
        return Path(given).expanduser().absolute()
    return cache_folder("tallygate", "apps", re.sub(r"^\.|[^\w.-]", "_", app))


def read(path: Path | None) -> str:
    """Empty if the file is missing or unreadable."""
    try:
        return path.read_text("utf-8", "replace") if path else ""
    except OSError:
        return ""


def modified_at(path: Path | None) -> float | None:
    try:
        return path.stat().st_mtime if path else None
    except OSError:
        return None


def write(
    path: Path | None, text: str, modified: float | None = None, *, sync: bool = True
) -> bool:
    """All or nothing, for its owner's eyes only. False if it could not be written."""
    if path is None:
        return False
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(0o600)
        with draft.open("wb") as file:
            file.write(text.encode())
            if sync:
                file.flush()
                os.fsync(file.fileno())
        if modified is not None:
            os.utime(draft, (modified, modified))
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True


@contextmanager
def turn_at(path: Path | None, wait_sec: float = 0) -> Iterator[bool]:
    """False if another thread or process keeps the turn. A process that dies gives it up.

    Where no lock can be made, it is everyone's turn.
    """
    if path is None:
        yield True
        return
    deadline, lock_path = time.monotonic() + wait_sec, os.path.realpath(f"{path}.lock")
    among_threads = _thread_locks.get().setdefault(lock_path, threading.Lock())
    with ExitStack() as held:
        if ours := among_threads.acquire(timeout=max(0, wait_sec)):
            held.callback(among_threads.release)
            with suppress(OSError):
                path.parent.mkdir(parents=True, exist_ok=True)
                descriptor = os.open(lock_path, os.O_RDWR | os.O_CREAT, 0o600)
                held.callback(os.close, descriptor)
                ours = _lock_by(descriptor, deadline)
        yield ours


def _lock_by(descriptor: int, deadline: float) -> bool:
    while True:
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                raise
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_SEC)
        else:
            return True


def id_in(path: Path | None) -> str | None:
    found = _ID.search(read(path))
    return found[0] if found else None


def lasting_id(path: Path | None) -> str:
    """The UUID in this file, which the first process to ask makes up."""
    if known := id_in(path):
        return known
    with turn_at(path, _ID_WAIT_SEC):
        if not (known := id_in(path)):
            write(path, known := str(uuid.uuid4()))
    return known
