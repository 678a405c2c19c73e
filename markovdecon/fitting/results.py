"""A fitted system."""

from dataclasses import dataclass, field

from markovdecon.model.channels import GaussianChannel
from markovdecon.model.encoders import FIR, Encoder, Integrator, LeakyIntegrator
from markovdecon.model.sources import Bernoulli
from markovdecon.model.system import System


@dataclass(frozen=True)
class Fit:
    """Maximum-likelihood parameters of bits that drive an encoder, in Gaussian noise.

    For every ``encoder``, ``tau`` is the output's first response to a 1, and ``start`` is the output before
    the first sample. A parameter that the encoder does not have is None. ``standard_errors`` has an entry
    for each parameter that was fitted. ``evidence`` is the log-likelihood less that of noise about one
    level; if it is too small to show any steps, ``p_one`` is 0. The samples at the indices ``outliers`` were
    left out.
    """

    sigma: float
    tau: float
    start: float
    p_one: float
    log_likelihood: float
    encoder: str = "integrator"
    pole: float | None = None
    baseline: float | None = None
    taps: tuple[float, ...] | None = None
    standard_errors: dict[str, float | tuple[float, ...]] = field(default_factory=dict, hash=False)
    evidence: float = 0.0
    warnings: tuple[str, ...] = ()
    outliers: tuple[int, ...] = ()

    @property
    def gain(self) -> float:
        """``tau``, by the name that LeakyIntegrator gives it."""
        return self.tau

    @property
    def system(self) -> System:
        """The fitted model."""
        encoder: Encoder
        if self.taps is not None:
            encoder = FIR(self.taps, self.baseline)
        elif self.pole is not None:
            start = None if self.start == self.baseline else self.start
            encoder = LeakyIntegrator(self.pole, self.tau, self.baseline, start)
        else:
            encoder = Integrator(self.tau, self.start)
        return System(GaussianChannel(self.sigma), encoder, Bernoulli(self.p_one))

    def to_dict(self) -> dict[str, float | tuple[float, ...]]:
        """Plain numbers: the parameters that the encoder has, and the log-likelihood."""
        names = ("sigma", "tau", "start", "p_one", "log_likelihood", "pole", "baseline", "taps")
        return {name: value for name in names if (value := getattr(self, name)) is not None}
