"""A simulation's progress, stored as JSON."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from markovdecon.analysis.experiment import Experiment
from markovdecon.analysis.identity import Identity, differences, identity, settled
from markovdecon.analysis.old_checkpoints import identity_in_version_1
from markovdecon.analysis.tally import Sums, Tally
from markovdecon.compiled.storage import digest, replacing
from markovdecon.errors import InputError

FORMAT, VERSION = "markovdecon-checkpoint", 2
_MOST_BYTES = 10_000_000
_TRIAL_SYMBOLS = 4096
# How many differences an error names.
_MOST_NAMED = 4


class Checkpoint(NamedTuple):
    """All that decides a simulation's counts, and the counts so far."""

    version: int
    experiment: dict[str, object]
    tally: Tally

    @property
    def seed(self) -> int:
        return cast(int, self.experiment["seed"])


def description(experiment: Experiment, stopping_rule: dict[str, object]) -> dict[str, object]:
    """All that decides the counts. A trial catches changes that are out of sight, as in a data file."""
    before = _identity_of(experiment)
    samples = next(experiment.chunks(0)).samples.ravel()[: min(experiment.length, _TRIAL_SYMBOLS)]
    # The last bits of a sample may differ from one machine to another.
    with np.errstate(over="ignore"):
        rounded = samples.astype(np.float32).tolist()
    decisions = np.asarray(experiment.decoder.decode(samples), dtype=float).tolist()
    return {
        "parts": settled(before, _identity_of(experiment)),
        "trial samples": digest(rounded),
        "trial decisions": digest(decisions),
        "inputs": None if experiment.message is None else digest(experiment.message.tolist()),
        "length": experiment.length,
        "seed": experiment.seed,
        **stopping_rule,
    }


def _identity_of(experiment: Experiment) -> Identity:
    is_matched = experiment.actual is experiment.decoder.system
    return identity({"decoder": experiment.decoder} | ({} if is_matched else {"actual": experiment.actual}))


def _in_version_1(experiment: Experiment, described: dict[str, object]) -> dict[str, object]:
    """The description that a file of version 1 would hold."""
    is_matched = experiment.actual is experiment.decoder.system
    return {
        "decoder": identity_in_version_1(experiment.decoder),
        "actual system": None if is_matched else identity_in_version_1(experiment.actual),
        **{name: value for name, value in described.items() if name not in ("parts", "trial samples")},
    }


def tally_in(stored: Checkpoint, experiment: Experiment, described: dict[str, object], path: Path) -> Tally:
    """The stored counts, if they belong to this experiment."""
    expected = _in_version_1(experiment, described) if stored.version == 1 else dict(described)
    parts = cast(Identity, stored.experiment.get("parts", {})), cast(Identity, expected.pop("parts", {}))
    differing = differences(*parts)
    differing += [name for name, value in expected.items() if stored.experiment.get(name) != value]
    if differing:
        named = ", ".join(differing[:_MOST_NAMED]) + " and more" * (len(differing) > _MOST_NAMED)
        raise InputError(f"{path} is the checkpoint of another experiment: it differs in {named}")
    return stored.tally


def read(path: Path) -> Checkpoint | None:
    """A checked checkpoint, or None if there is no file yet."""
    if not path.exists():
        return None
    try:
        stored = (
            json.loads(path.read_bytes()) if path.is_file() and path.stat().st_size < _MOST_BYTES else None
        )
    except (OSError, ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(
            f"{path} is not a checkpoint, or is damaged; it was left as it is. Name another file"
        )
    if stored.get("version") not in (1, VERSION):
        raise InputError(
            f"{path} has format version {stored.get('version')}; this release reads versions 1 and {VERSION}"
        )
    if stored.get("checksum") != _checksum(stored):
        raise InputError(f"{path} is damaged or was edited; it was left as it is. Name another file")
    counts = stored["tally"]
    tally = Tally(
        counts["blocks"], counts["frames"], Sums(**counts["errors"]), Sums(**counts["squared_errors"])
    )
    return Checkpoint(stored["version"], stored["experiment"], tally)


def _checksum(stored: dict[str, object]) -> str:
    return digest(json.dumps([stored.get("experiment"), stored.get("tally")], sort_keys=True))


def write(path: Path, experiment: dict[str, object], tally: Tally) -> None:
    stored = {"format": FORMAT, "version": VERSION, "experiment": experiment, "tally": asdict(tally)}
    try:
        with replacing(path) as file:
            file.write(json.dumps(stored | {"checksum": _checksum(stored)}, indent=1).encode())
    except OSError as error:
        raise InputError(f"cannot write the checkpoint {path}: {error.strerror}") from error
