"""A system fitted to a recording."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import numpy.typing as npt

from markovdecon import progress
from markovdecon.errors import AccuracyError, InputError
from markovdecon.fitting.decays import Decays
from markovdecon.fitting.diagnoses import Fitted, diagnoses
from markovdecon.fitting.families import Family, Parameters
from markovdecon.fitting.filters import MOST_TAPS, Filters, tap_names
from markovdecon.fitting.likelihood import LEAST_SIGMA, Evaluation, Likelihood
from markovdecon.fitting.outliers import OUTLIER_COST, SUSPICIOUS, far_out, jitter_of, outlier_notes, suspects
from markovdecon.fitting.recording import Recording, checked_recording
from markovdecon.fitting.results import Fit
from markovdecon.fitting.search import LEAST_CLARITY, highest_peaks
from markovdecon.fitting.staircases import Staircases
from markovdecon.fitting.training import contradicts, trained
from markovdecon.model.channels import GaussianChannel
from markovdecon.model.encoders import FIR, UNKNOWN_START, Integrator
from markovdecon.model.sources import Bernoulli
from markovdecon.symbolic.exact import real_number, whole_number

_ARGUMENTS = {
    "integrator": {"tau", "start"},
    "leaky": {"tau", "start", "pole", "baseline"},
    "fir": {"taps", "baseline"},
}
# The last climb and the standard errors keep this many states.
_FINE_STATES = 96


def fit(
    samples: npt.ArrayLike,
    *,
    encoder: str = "integrator",
    sigma: float | None = None,
    tau: float | None = None,
    start: float | str | None = None,
    p_one: float | None = None,
    pole: float | None = None,
    baseline: float | None = None,
    taps: int | Sequence[float] | None = None,
    inputs: npt.ArrayLike | None = None,
    gaps: bool = False,
) -> Fit:
    """Fit to one trace the parameters that are not given, for bits in Gaussian noise.

    ``encoder`` is ``"integrator"``, ``"leaky"`` (whose gain is ``tau``) or ``"fir"``, for which ``taps`` is
    their number or their values. ``inputs`` are the bits that are known: it may stop early, and is NaN
    elsewhere. With ``gaps``, a sample that is NaN is missing. A ``start`` that is not given is ``"unknown"``:
    a filter need not be at rest. Outliers are set aside, and ``warnings`` says where the model is wrong.

    >>> from markovdecon import LeakyIntegrator, System
    >>> rig = System(GaussianChannel(0.1), LeakyIntegrator(0.9, gain=2, baseline=5), Bernoulli(0.05))
    >>> found = fit(rig.transmit(500, seed=1).samples, encoder="leaky")
    >>> round(found.pole, 2), round(found.gain, 1), round(found.baseline, 1)
    (0.9, 2.0, 5.0)
    """
    start = None if isinstance(start, str) and start == UNKNOWN_START else start
    arguments = {"tau": tau, "start": start, "pole": pole, "baseline": baseline, "taps": taps}
    family, given = _model(encoder, arguments | {"sigma": sigma, "p_one": p_one})
    recording = checked_recording(samples, inputs, (0, 1), gaps)
    with progress.task("fitting"):
        best = _best_attempt(family, recording, given)
    notes = [*best.fit.warnings, *diagnoses(best.fitted), *outlier_notes(best.set_aside, recording.samples)]
    return replace(best.fit, warnings=tuple(notes), outliers=tuple(best.set_aside.tolist()))


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A fit without the samples that were ``set_aside``, and those that are ``wild`` under it."""

    fit: Fit
    fitted: Fitted
    set_aside: np.ndarray
    wild: np.ndarray

    def merit(self) -> float:
        """The log-likelihood, less the costs of the outliers and, as Schwarz has it, of the parameters."""
        parameters = len(self.fit.standard_errors) if self.fit.p_one else 2
        outliers = len(self.set_aside) * (OUTLIER_COST + math.log(self.fit.sigma))
        return self.fit.log_likelihood - outliers - parameters / 2 * math.log(len(self.fitted.recording))

    def explains_all(self) -> bool:
        """Whether it has too many steps to have been bent to a few outliers, and leaves only jitter."""
        fitted = self.fitted
        is_close = fitted.residuals.std() < 1.2 * jitter_of(fitted.recording.values)
        rarer = min(len(fitted.steps), len(fitted.bits) - len(fitted.steps))
        return is_close and rarer >= 10 and not len(self.wild) and not self.fit.warnings


def _best_attempt(family: Family, recording: Recording, given: Parameters) -> _Attempt:
    """Samples that stand out may be outliers or short responses, so fits with and without them compete."""
    attempts: dict[bytes, _Attempt] = {}
    refusals = []

    def attempt_from(set_aside: np.ndarray) -> None:
        try:
            # Each fit shows better which samples are wild.
            for _ in range(3):
                if (key := set_aside.tobytes()) not in attempts:
                    attempts[key] = _attempt(family, recording, given, set_aside)
                set_aside = attempts[key].wild
        except (InputError, AccuracyError) as error:
            refusals.append(error)

    attempt_from(np.zeros(0, dtype=int))
    plain = attempts.get(b"")
    if not (plain and plain.explains_all()):
        # An outlier may be why a fit has failed, so then less is asked of a suspect.
        has_failed = not plain or not plain.fit.p_one or plain.fit.warnings
        for set_aside in suspects(recording, 0.2 if has_failed else 0.005):
            attempt_from(set_aside)
    justified = [x for x in attempts.values() if np.isin(x.set_aside, x.wild).all()]
    if not justified:
        raise refusals[0]
    return max(justified, key=_Attempt.merit)


def _attempt(family: Family, recording: Recording, given: Parameters, set_aside: np.ndarray) -> _Attempt:
    values, fewest = recording.without(set_aside).values, max(10, 2 * len(family.shape))
    if len(values) < fewest or not 1e-90 < values.max() / 2 - values.min() / 2 < 1e90:
        raise InputError(
            f"a fit needs one trace of at least {fewest} samples that are not all equal; it has {len(values)}"
        )
    units = _Units(float(np.median(values)), float(values.std()))
    whole = Recording((recording.samples.clip(-1e100, 1e100) - units.origin) / units.scale, recording.known)
    standard = whole.without(set_aside)
    found = _estimated(family, standard, units.inward(given))
    parameters, wild = found.parameters, set_aside
    if (
        len(set_aside)
        or np.abs(found.residuals).max() > far_out(len(values), SUSPICIOUS) * parameters["sigma"]
    ):
        wild = Likelihood(family, whole, {}).wild_samples(parameters)
    size = max((parameters[name] for name in _sizes(family)), key=abs)
    pole = None if isinstance(family, Filters) else parameters.get("pole", 1.0)
    fitted = Fitted(standard, found.bits, found.residuals, found.log_likelihood, size, pole)
    return _Attempt(_in_users_units(found, family, units, given, len(values)), fitted, set_aside, wild)


def _model(encoder: str, arguments: dict[str, object]) -> tuple[Family, Parameters]:
    """The family that is named, and the values that are given, checked."""
    if not isinstance(encoder, str) or encoder not in _ARGUMENTS:
        raise InputError(f"the encoder to fit must be one of {list(_ARGUMENTS)}, not {encoder!r}")
    arguments = {name: value for name, value in arguments.items() if value is not None}
    if foreign := arguments.keys() - _ARGUMENTS[encoder] - {"sigma", "p_one"}:
        own = ", ".join(sorted(_ARGUMENTS[encoder]))
        raise InputError(f"{min(foreign)} does not apply to the encoder {encoder}, which has {own}")
    taps = arguments.pop("taps", None)
    given = {name: float(real_number(value, name)) for name, value in arguments.items()}
    GaussianChannel(given.get("sigma", 1))
    Bernoulli(given.get("p_one", 0.5))
    Integrator(given.get("tau", 1))
    if not -1 < given.get("pole", 0) < 1:
        raise InputError(
            f"the pole of a fit must lie between -1 and 1, not {given['pole']:g}; for 1, fit an integrator"
        )
    if encoder != "fir":
        return (Decays() if encoder == "leaky" else Staircases()), given
    if isinstance(taps, Iterable):
        values = [float(tap) for tap in FIR(list(taps)).taps]
        given |= dict(zip(tap_names(len(values)), values, strict=True))
        taps = len(values)
    elif not isinstance(taps, numbers.Integral):
        raise InputError(f"a fit of an FIR encoder needs taps, as their number or their values, not {taps!r}")
    return Filters(whole_number(taps, "the number of taps", 1, MOST_TAPS)), given


@dataclass(frozen=True)
class _Units:
    """The search measures samples from ``origin`` in units of ``scale``, so that neither affects it."""

    origin: float
    scale: float

    def size_of(self, name: str) -> float:
        return 1.0 if name in ("p_one", "pole") else self.scale

    def zero_of(self, name: str) -> float:
        return self.origin if name in ("start", "baseline") else 0.0

    def inward(self, parameters: Parameters) -> Parameters:
        return {name: (x - self.zero_of(name)) / self.size_of(name) for name, x in parameters.items()}

    def outward(self, parameters: Parameters) -> Parameters:
        return {name: x * self.size_of(name) + self.zero_of(name) for name, x in parameters.items()}


@dataclass
class _Estimates:
    parameters: Parameters
    standard_errors: Parameters
    log_likelihood: float
    bits: np.ndarray
    residuals: np.ndarray
    evidence: float = 0.0
    warnings: list[str] = field(default_factory=list)


def _estimated(family: Family, recording: Recording, given: Parameters) -> _Estimates:
    training = trained(family, recording, given)
    peak, *rivals = highest_peaks(family, recording, given, training.estimates if training else {})
    warnings, held, errors = [], given, {}
    if training and contradicts(training, family, recording, peak.parameters):
        warnings.append(
            "the rest of the recording disagrees with the known part, so the fit is to that part alone"
        )
        held, errors = given | training.estimates, training.standard_errors
        peak, *rivals = highest_peaks(family, recording, held, {})
    if "sigma" not in held and peak.parameters["sigma"] < 2 * LEAST_SIGMA:
        # Without noise the likelihood has no peak in σ.
        held, errors = held | {"sigma": LEAST_SIGMA}, errors | {"sigma": LEAST_SIGMA}
    likelihood = Likelihood(family, recording, held, _FINE_STATES)
    peak = likelihood.peak_near(likelihood.at(peak.parameters))
    if not math.isfinite(peak.log_likelihood):
        raise AccuracyError("no output of this encoder fits these samples")

    flat = _without_steps(family, recording, given)
    flat.evidence = evidence = peak.log_likelihood - flat.log_likelihood
    if not training and not _shows_steps(likelihood, peak, evidence):
        if (recording.known == 1).any():
            raise InputError(
                "the samples show no response to the known inputs; check that these line up with the "
                "samples, and that the encoder is of the right kind"
            )
        return flat

    if evidence < 0 and not training:
        warnings.append("noise about one level fits better than steps with the values that were given")
    errors = errors | likelihood.standard_errors(peak)
    for rival in rivals:
        for name in errors.keys() & rival.parameters.keys():
            errors[name] = max(errors[name], abs(rival.parameters[name] - peak.parameters[name]) / 1.9)
    if not training and not _sizes(family) <= given.keys():
        warnings += _reservations(family, peak, rivals)
    if not warnings and (loose := [name for name, error in errors.items() if error == math.inf]):
        warnings.append(f"the recording does not determine {', '.join(loose)}; another encoder may suit it")
    bits, residuals = (x[family.prehistory :] for x in (peak.moments.bit, peak.moments.residual))
    return _Estimates(peak.parameters, errors, peak.log_likelihood, bits, residuals, evidence, warnings)


def _reservations(family: Family, peak: Evaluation, rivals: list[Evaluation]) -> list[str]:
    """Why the size and the number of the steps may be wrong."""
    advice = "give their size, or some known inputs"
    if family.clarity(peak.parameters) < LEAST_CLARITY:
        return [
            "single steps are lost in the noise, or the signal only drifts, so their size and number may be "
            f"further off than the standard errors say; {advice}"
        ]
    count = peak.moments.bit.sum()
    for rival in rivals:
        if abs((other := rival.moments.bit.sum()) - count) > 1.5 + 0.1 * count:
            return [f"about {other:,.0f} steps of another size fit nearly as well as {count:,.0f}; {advice}"]
    return []


def _sizes(family: Family) -> set[str]:
    """The parameters that say how large the response to a 1 is."""
    return set(family.shape) - {"pole", "baseline"}


def _without_steps(family: Family, recording: Recording, given: Parameters) -> _Estimates:
    """Noise about one level. The response to a 1 is then unknown, and σ stands in for its size."""
    values = recording.values
    level = given.get(family.level, float(values.mean()))
    mean_square = float(np.mean((values - level) ** 2))
    sigma = given.get("sigma", math.sqrt(mean_square))
    log_likelihood = -len(values) * (mean_square / sigma**2 + math.log(2 * math.pi * sigma**2)) / 2
    unseen = dict.fromkeys(family.shape, 0.0) | {family.shape[0]: sigma}
    parameters = unseen | given | {family.level: level, "sigma": sigma, "p_one": 0.0}
    errors = dict.fromkeys(family.shape, math.inf)
    errors |= {family.level: sigma / math.sqrt(len(values)), "sigma": sigma / math.sqrt(2 * len(values))}
    errors = {name: x for name, x in errors.items() if name not in given}
    residuals = np.nan_to_num(recording.samples - level)
    return _Estimates(parameters, errors, log_likelihood, np.zeros(len(recording)), residuals)


def _shows_steps(likelihood: Likelihood, peak: Evaluation, evidence: float) -> bool:
    """Whether the peak beats noise about one level, by Schwarz's criterion and a margin."""
    extra = set(likelihood.free_names(peak)) - {"sigma", likelihood.family.level}
    if not extra & {"p_one", *_sizes(likelihood.family)}:
        return True
    # Noise that wanders has fewer independent samples, and so gives more evidence by chance.
    residuals = peak.moments.residual
    correlation = max(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300), 0)
    independent_share = max((1 - correlation) / (1 + correlation), 0.1)
    # In a short recording each parameter also takes a good share of the residuals' freedom.
    count = len(likelihood.recording.values)
    free_share = max(1 - (len(extra) + 3) / count, 0.1)
    return bool(evidence * independent_share * free_share > 2 + len(extra) / 2 * math.log(count))


def _in_users_units(found: _Estimates, family: Family, units: _Units, given: Parameters, count: int) -> Fit:
    values = units.outward(found.parameters)
    # Given values come back as they were, free of rounding.
    values |= {name: x for name, x in given.items() if name != "p_one"}
    sizes = {name: x * units.size_of(name) for name, x in found.standard_errors.items()}
    errors: dict[str, float | tuple[float, ...]] = dict(sizes)
    taps = None
    if isinstance(family, Filters):
        taps = tuple(values[name] for name in family.taps)
        if family.taps[0] in sizes:
            errors = {name: x for name, x in sizes.items() if name not in family.taps}
            errors["taps"] = tuple(sizes[name] for name in family.taps)
    return Fit(
        sigma=values["sigma"],
        tau=taps[0] if taps else values["tau"],
        start=values.get("start", values[family.level]),
        p_one=values["p_one"],
        log_likelihood=found.log_likelihood - count * math.log(units.scale),
        encoder=family.name,
        pole=values.get("pole"),
        baseline=values.get("baseline"),
        taps=taps,
        standard_errors=errors,
        evidence=found.evidence,
        warnings=tuple(found.warnings),
    )
