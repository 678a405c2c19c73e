"""How checkpoints of version 1 identify a decoder. It must stay as it is, or they will not resume."""

import contextlib
import inspect
import re
from dataclasses import fields, is_dataclass
from typing import cast

import numpy as np

from markovdecon.compiled.storage import digest
from markovdecon.model.encoders import unset_fields


def identity_in_version_1(part: object) -> object:
    """A decoder or a part of a system as plain data: its class, its parameters, and a user's source code."""
    if isinstance(part, list | tuple | np.ndarray):
        return [
            identity_in_version_1(item) for item in (part.tolist() if isinstance(part, np.ndarray) else part)
        ]
    if not any(base.__module__.startswith("markovdecon.") for base in type(part).__mro__):
        with contextlib.suppress(TypeError, ValueError):
            return repr(float(cast(float, part)))
        return re.sub(r" at 0x\w+", "", repr(part))
    own = [
        base
        for base in type(part).__mro__
        if base.__module__.split(".")[0] not in ("markovdecon", "abc", "builtins")
    ]
    names = [field.name for field in fields(part)] if is_dataclass(part) and not own else vars(part)
    public = [name for name in names if not name.startswith("_") and name not in unset_fields(part)]
    described: dict[str, object] = {name: identity_in_version_1(getattr(part, name)) for name in public}
    with contextlib.suppress(OSError, TypeError):
        described |= {"source code": digest([inspect.getsource(base) for base in own])} if own else {}
    return {"class": type(part).__name__, **described}
