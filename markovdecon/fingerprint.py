"""What the package's source was when it was imported.

Modules are imported lazily, so a file that is edited later may run in either form. The cache then
cannot tell which code it is serving, and stands aside.
"""

import hashlib
import os
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

_FOLDER = os.path.dirname(os.path.abspath(__file__))


class _Stamp(NamedTuple):
    size: int
    modified: int
    # Unlike the time of modification, this cannot be put back.
    status_changed: int


def _source_files(folder: str) -> Iterator[str]:
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if name != "__pycache__"]
        yield from (os.path.join(parent, name) for name in names if name.endswith(".py"))


def _stamp(path: str) -> _Stamp | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return _Stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


_AT_IMPORT = {path: _stamp(path) for path in sorted(_source_files(_FOLDER))}


def is_ours(module_name: object) -> bool:
    """Whether this names a module of the package."""
    return isinstance(module_name, str) and module_name.partition(".")[0] == "markovdecon"


def file_digest(path: str) -> str | None:
    """A hash of what the file holds now, or None if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.sha256(file.read()).hexdigest()
    except OSError:
        return None


def is_unchanged() -> bool:
    """Whether the source is on disk, and no file of it has been touched since the package was imported."""
    return bool(_AT_IMPORT) and all(_stamp(path) == stamp for path, stamp in _AT_IMPORT.items())


@cache
def package_digest() -> str:
    """A hash of the whole source. It is that of the running code as long as ``is_unchanged()``."""
    files = [(os.path.relpath(path, _FOLDER).split(os.sep), file_digest(path)) for path in _AT_IMPORT]
    return hashlib.sha256(repr(sorted(files)).encode()).hexdigest()
