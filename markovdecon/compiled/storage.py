"""The disk cache. An entry is found by the hash of all it depends on, and is trusted only if whole.

Whatever goes wrong with the cache, the caller just computes afresh.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import IO

import platformdirs

from markovdecon import fingerprint
from markovdecon.symbolic.time_limits import time_outs

LIBRARIES = ("llvmlite", "mpmath", "numba", "numpy", "python-flint", "scipy", "sympy")


def digest(*parts: object) -> str:
    """A name for the given content."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@cache
def versions() -> dict[str, str]:
    """The versions of Python and of the libraries that compute."""
    from importlib import metadata

    return {"python": sys.version.split()[0]} | {name: metadata.version(name) for name in LIBRARIES}


def package_digest() -> str:
    """Changes whenever any of the package's source does."""
    return fingerprint.package_digest()


def _place(key: str) -> Path | None:
    """Where an entry belongs, or None if the cache is not to be used."""
    folder = os.environ.get("MARKOVDECON_CACHE") or platformdirs.user_cache_dir("markovdecon")
    if folder == "off" or not fingerprint.is_unchanged():
        return None
    return Path(folder) / digest(key, versions())


def _seal(place: Path, content: bytes) -> bytes:
    return hashlib.sha256(place.name.encode() + content).digest()


def load(key: str) -> bytes | None:
    """The content stored under ``key``, if it is there and undamaged."""
    with contextlib.suppress(OSError):
        if place := _place(key):
            stored = place.read_bytes()
            return stored[32:] if stored[:32] == _seal(place, stored[32:]) else None
    return None


def holds(key: str) -> bool:
    """Whether something is stored under ``key``. It is a quick hint, and ``load`` may still find nothing."""
    return (place := _place(key)) is not None and os.path.exists(place)


def save(key: str, content: bytes) -> None:
    """Store a result, unless a time limit has run out in this process.

    What follows a time-out may be degraded, and so may whatever was later built on it.
    """
    if not time_outs():
        save_code(key, content)


def save_code(key: str, content: bytes) -> None:
    """Store content that no time limit can affect, such as machine code, if the cache can be written."""
    with contextlib.suppress(OSError):
        if place := _place(key):
            place.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with replacing(place) as file:
                file.write(_seal(place, content) + content)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` only once it is complete."""
    path = Path(os.path.realpath(path))
    if path.exists() and not path.is_file():
        # A device or a pipe must be written to, not replaced.
        with path.open("wb") as file:
            yield file
        return
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".markovdecon-") as folder:
        draft = Path(folder) / "draft"
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
