"""Tells when the TLS files have been replaced. The supervisor uses it, so it loads no library."""

from pathlib import Path

from tallygate_server.settings import TLS_FILES, Settings


def tls_stamp(settings: Settings) -> list[object]:
    """Differs once a file is rewritten, or a link leads to another."""
    return [_stamp(Path(path)) for name in TLS_FILES if (path := getattr(settings, name))]


def _stamp(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns
