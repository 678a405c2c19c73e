"""The output that a recording measured, and the steps in it.

Deciding each symbol on its own gives the fewest wrong symbols, but a poor output: a step that is certain,
at a time that is not, has no posterior over ½ anywhere, and is lost. So the output is estimated directly.

An integrator's count never falls. Its j-th step has therefore come by the time k exactly if the count at k is
at least j, and the quantiles of the count give those of the step's time. The estimate is the posterior
median. For any other encoder it is, of all the outputs that some input gives, the nearest to the posterior
mean, which makes its expected squared error the least among them.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import numpy.typing as npt

from markovdecon import progress
from markovdecon.decoders.beam import beam_for
from markovdecon.decoders.tables import Tables, tables_of
from markovdecon.errors import AnalysisError, InputError
from markovdecon.fitting.misfits import are_too_far, misfits
from markovdecon.fitting.outliers import RARE, SUSPICIOUS, far_out, outlier_notes, suspects, wild_samples
from markovdecon.fitting.paths import TAIL, PathPosterior, path_posterior, summarised
from markovdecon.fitting.recording import Recording, checked_recording
from markovdecon.model.channels import GaussianChannel
from markovdecon.model.encoders import AT_REST, FIR, unseen_steps
from markovdecon.model.sources import level_array
from markovdecon.model.system import System, system_trellis
from markovdecon.model.trials import doubt_of_density

_STEP = np.dtype([("index", int), ("earliest", int), ("latest", int), ("probability", float)])
_TRACKING_STATES = 24


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The estimated output or ``staircase``, and the ``inputs`` that give it.

    ``steps`` has a record for each input other than 0: its ``index``, a 95 % interval from ``earliest`` to
    ``latest``, and the ``probability`` that the step happened at all. ``warnings`` are the ways in which
    the samples contradict the system. Those at the indices ``outliers`` were left out.
    """

    staircase: np.ndarray
    inputs: np.ndarray
    steps: np.recarray
    warnings: tuple[str, ...]
    outliers: tuple[int, ...] = ()


@progress.task("estimating the output")
def reconstruct(
    system: System,
    samples: npt.ArrayLike,
    *,
    inputs: npt.ArrayLike | None = None,
    gaps: bool = False,
    start: str = AT_REST,
) -> Reconstruction:
    """Estimate the noiseless output behind one trace, and list its steps.

    ``inputs`` and ``gaps`` are as for ``fit``, and ``start`` is as for ``BCJR``.

    >>> from markovdecon import Bernoulli
    >>> system = System(GaussianChannel(0.4), source=Bernoulli(0.1))
    >>> found = reconstruct(system, [0.1, -0.2, 0.0, 0.45, 0.6, 0.45, 1.1, 0.9, 1.2])
    >>> found.staircase
    array([0., 0., 0., 0., 1., 1., 1., 1., 1.])
    >>> found.steps[["index", "earliest", "latest"]].tolist()
    [(4, 3, 6)]
    """
    if not isinstance(system, System):
        raise InputError(
            f"a recording is reconstructed from a System, such as fit(...).system, not {system!r}"
        )
    levels = level_array(system.source)
    given, tables = checked_recording(samples, inputs, levels, gaps), tables_of(system)
    unseen = unseen_steps(system.encoder, start)
    recording = given.after_gap(unseen)
    posterior, residuals, wild = _without_outliers(system, tables, recording)
    by_rise = _symbols_by_rise(tables, levels)
    if by_rise is not None:
        path = levels[
            by_rise[np.diff(posterior.quantiles[1], prepend=0).astype(int).clip(0, len(by_rise) - 1)]
        ]
        columns = _counted_steps(posterior, np.flatnonzero(path))
    else:
        path = levels[_nearest_path(system, tables, Recording(posterior.mean_output, recording.known))]
        columns = _local_steps(posterior.laws @ (levels != 0), np.flatnonzero(path), _memory(tables))
    steps = np.rec.fromarrays([*((k - unseen).clip(0) for k in columns[:3]), columns[3]], dtype=_STEP)
    warnings = outlier_notes(wild - unseen, given.samples) + misfits(system, residuals[unseen:])
    if doubt := doubt_of_density(system):
        warnings.append(f"the steps were found by the channel's density, but {doubt}")
    if isinstance(system.encoder, FIR) and not unseen:
        first = slice(len(system.encoder.taps) - 1)
        if (wild < first.stop).any() or (np.abs(residuals[first]) > 4 * system.channel.sigma).any():
            warnings.append(
                "the first samples do not fit a filter at rest; if the capture begins in mid-stream, pass "
                '--start unknown (in Python, start="unknown")'
            )
    return Reconstruction(
        system.encoder.encode(path)[unseen:],
        path[unseen:],
        steps[columns[0] >= unseen].view(np.recarray),
        tuple(warnings),
        tuple((wild - unseen).tolist()),
    )


def _without_outliers(
    system: System, tables: Tables, recording: Recording
) -> tuple[PathPosterior, np.ndarray, np.ndarray]:
    """The posterior and the residuals about a likely path, once the wild samples are set aside; and those."""
    sigma, count = system.channel.sigma, len(recording.values)

    def search() -> np.ndarray:
        return wild_samples(
            tables, sigma, recording, partial(are_too_far, system.channel, RARE / max(count, 1))
        )

    def without(wild: np.ndarray) -> tuple[PathPosterior, np.ndarray, np.ndarray]:
        rest = recording.without(wild)
        posterior = path_posterior(tables, sigma, rest)
        output = system.encoder.encode(level_array(system.source)[posterior.likely_path])
        return posterior, rest.samples - output, wild

    # The search doubles the work, so it waits for a sign. A gross outlier would slow BCJR.
    if suspects(recording):
        return without(search())
    _, residuals, _ = found = without(np.zeros(0, dtype=int))
    is_suspicious = (np.abs(residuals) > far_out(count, SUSPICIOUS) * sigma).any()
    return without(wild) if is_suspicious and len(wild := search()) else found


def can_reconstruct(system: System) -> bool:
    """Whether the encoder has a trellis. Without one, its output can only be taken from decisions."""
    try:
        system_trellis(system)
    except AnalysisError:
        return False
    return True


def _symbols_by_rise(tables: Tables, levels: np.ndarray) -> np.ndarray | None:
    """The symbols that raise the count by 0, 1, 2, …, if the output is a count that only 0 leaves alone."""
    if tables.pole != 1 or tables.ramp != 0 or len(tables.offsets) > 1:
        return None
    rises, symbols = np.unique(tables.edges[:, [4, 2]], axis=0).T
    return symbols if (rises == np.arange(len(rises))).all() and levels[symbols[0]] == 0 else None


def _counted_steps(posterior: PathPosterior, indices: np.ndarray) -> list[np.ndarray]:
    lower, median, upper = np.maximum.accumulate(posterior.quantiles, axis=1)
    before, after = np.r_[0, median][indices], median[indices]
    earliest = np.searchsorted(upper, before + 1)
    latest = np.searchsorted(lower, after).clip(max=len(median) - 1)
    order = np.argsort(posterior.last_counts)
    at_least = np.r_[np.cumsum(posterior.last_probabilities[order][::-1])[::-1], 0.0]
    probability = at_least[np.searchsorted(posterior.last_counts[order], before + 1)]
    return [indices, earliest, latest, probability.clip(max=1)]


def _nearest_path(system: System, tables: Tables, target: Recording) -> np.ndarray:
    """The symbols whose output is nearest the target: in faint Gaussian noise, the likeliest ones."""
    spread = max(abs(tables.gain) * np.ptp(tables.rises), np.ptp(tables.offsets))
    sigma = float(np.clip(spread / (16 * tables.symbols) or 1.0, 1e-100, 1e100))
    faint = tables_of(replace(system, channel=GaussianChannel(sigma)))
    faint = faint._replace(priors=np.ones_like(faint.priors))
    beam = beam_for(faint, sigma, _TRACKING_STATES)._replace(fewest=_TRACKING_STATES)
    return summarised(faint, beam, target).likely_path


def _memory(tables: Tables) -> float:
    """For about how many steps a symbol shows in the output."""
    in_count = 0.0 if tables.reach is None and tables.pole == 1 else 1 / max(1 - abs(tables.pole), 1e-15)
    return 1 + math.log(tables.nodes, tables.symbols) + in_count


def _local_steps(chances: np.ndarray, indices: np.ndarray, memory: float) -> list[np.ndarray]:
    """Each step takes the chances of a step that lie within the memory, and nearer to it than to another."""
    halfway = (indices[:-1] + indices[1:]) // 2 + 1
    begins = np.maximum(np.r_[0, halfway][: len(indices)], indices - int(memory))
    ends = np.minimum(np.r_[halfway, len(chances)][: len(indices)], indices + int(memory) + 1)
    so_far = np.r_[0, np.cumsum(chances)]
    mass = so_far[ends] - so_far[begins]
    earliest = np.searchsorted(so_far, so_far[begins] + TAIL * mass) - 1
    latest = np.searchsorted(so_far, so_far[ends] - TAIL * mass) - 1
    return [indices, earliest.clip(begins, indices), latest.clip(indices, ends - 1), mass.clip(max=1)]
