"""numpy's files, read without unpickling and without trusting their headers."""

import io
import math
import zipfile
import zlib
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from markovdecon.errors import InputError
from markovdecon.files.text import Document

NPY, NPZ = b"\x93NUMPY", b"PK\x03\x04"


def read_npy(content: bytes, document: Document, kinds: str = "biuf") -> np.ndarray:
    file = io.BytesIO(content)
    try:
        header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, by_columns, kind = header(file)
    except (ValueError, SyntaxError, TypeError, TokenError, MemoryError, RecursionError):
        raise document.error("its .npy header is damaged") from None
    if kind.kind not in kinds or not kind.itemsize:
        raise document.error(
            f"it holds {kind} values, not real numbers"
            + "; pickled objects are never loaded" * kind.hasobject
        )
    size = math.prod(shape)
    if (
        min(shape, default=0) < 0
        or max(shape, default=0) > len(content)
        or size * kind.itemsize != len(content) - file.tell()
    ):
        raise document.error(f"its header promises the shape {shape}, but its size does not match")
    return np.frombuffer(content, kind, size, file.tell()).reshape(shape, order="F" if by_columns else "C")


def read_npz(content: bytes, document: Document) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            if not all(member.filename.endswith(".npy") for member in members):
                raise document.error("it is an archive or a spreadsheet, not a .npz file; save it as CSV")
            document.require_size(sum(member.file_size for member in members))
            return {
                m.filename[:-4]: read_npy(archive.open(m).read(m.file_size), document, "biufSU")
                for m in members
            }
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError):
        raise document.error("the archive is damaged") from None
