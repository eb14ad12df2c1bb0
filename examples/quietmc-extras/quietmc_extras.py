"""An example plugin: a law, a basis, a scheme, a technique, an algorithm, a call and a command."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import click
import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    Algorithm,
    Call,
    Contract,
    Coordinate,
    Declined,
    Distribution,
    Dynamics,
    Expectation,
    Expr,
    Floats,
    IidTally,
    Integral,
    LevelSampler,
    MultilevelEstimator,
    Offer,
    Operand,
    Orthonormal,
    Phase,
    Pilot,
    Run,
    Scheme,
    Simulation,
    Step,
    Technique,
    average,
    draw,
    fn,
    hookimpl,
    leaves,
    require_number,
    substitute,
)


@dataclass(frozen=True)
class Logistic(Distribution):
    """The logistic law, with this centre and scale."""

    name = "logistic"

    centre: float = 0.0
    scale: float = 1.0

    def __post_init__(self) -> None:
        self.keep(scale=require_number("scale", self.scale, above=0))

    def quantile(self, u: Expr) -> Expr:
        """Return the logarithm of the odds, shifted and scaled."""
        return self.centre + self.scale * fn.log(u / (1 - u))


@dataclass(frozen=True)
class Fourier(Orthonormal):
    """Sines and cosines of the rank, for periodic functions."""

    name = "fourier"

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return 1, and then a sine and a cosine of each frequency."""
        angles = [
            2 * math.pi * ((k + 1) // 2) * x.rank + math.pi / 2 * (k % 2)
            for k in range(1, degree + 1)
        ]
        return [1.0, *(math.sqrt(2) * fn.cos(angle) for angle in angles)]

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Return the largest size of each."""
        return np.full(degree + 1, math.sqrt(2))


@dataclass(frozen=True)
class Platen(Scheme):
    """Platen's scheme for one Brownian motion: weak order 2, with no derivatives."""

    name = "platen"
    order = 2

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Replace each derivative by a difference between supporting states."""
        if sde.noises > 1:
            raise InputError(f"'platen' takes one Brownian motion, got {sde.noises}.")
        z, root, spread = draw("normal"), fn.sqrt(dt), [row[0] for row in sde.diffusion]

        def at(functions: list[Expr], shock: Operand) -> list[Expr]:
            rows = zip(sde.state, sde.drift, spread, strict=True)
            support = {x: x + a * dt + b * root * shock for x, a, b in rows}
            return substitute(functions, {**support, sde.time: sde.time + dt})

        supported = at(list(sde.drift), z), at(spread, 1), at(spread, -1)
        rows = zip(sde.state, sde.drift, spread, *supported, strict=True)
        state = [
            x
            + (a + ahead) * dt / 2
            + root / 4 * ((up + down + 2 * b) * z + (up - down) * (z * z - 1))
            for x, a, b, ahead, up, down in rows
        ]
        return Step(state, [z])


@dataclass(frozen=True)
class AntitheticPairs(Technique):
    """Average each sample with its mirror image, where a pilot shows that to pay."""

    name = "antithetic-pairs"
    phase = Phase.REPLICATE

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer | Declined]:
        """Offer the pairs if the outputs are negatively correlated with their mirror images."""
        if not (simulation.native and simulation.free_noise):
            yield Declined("it needs free noise, and would double a callback's evaluations")
            return
        mirror = {draw: 2 * mean - draw for draw, mean in simulation.free_noise.items()}
        both, images = simulation.with_copy(mirror)
        pairs = both.paying([(f + g) / 2 for f, g in zip(both.outputs, images, strict=True)])
        alone, paired = pilot.values(simulation), pilot.values(pairs)
        if alone is None or paired is None:
            yield Declined("there is no pilot to judge by")
        elif 2 * paired.var(axis=1).sum() < alone.var(axis=1).sum():
            # Sobol points cancel much of the same noise, so the single samples stay as a rival.
            yield Offer(pairs, "antithetic pairs", pays="likely")
        else:
            yield Declined("a pair varies more than two independent samples")


@dataclass(frozen=True)
class Antithetic(Algorithm):
    """Average each point or path with its mirror image. A pair counts as one evaluation.

    Two independent samples would halve the variance, so only a reduction above 2 is a saving.
    """

    name = "antithetic"

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Sample the mean of the pair, and then f alone for the variance reduction."""
        plain = problem.functions
        mirrored = substitute(plain, {u: 1 - u for u in problem.ranks})
        pairs = [(f + g) / 2 for f, g in zip(plain, mirrored, strict=True)]
        return problem.estimate(IidTally(run, problem.sampling({"value": pairs, "plain": plain})))

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Sample pairs of paths on coupled step sizes, or at the user's `steps`."""
        path = problem.process()
        mirrored = path.twin({each.draw: 2 * each.mean - each.draw for each in path.increments})
        means = [(f + g) / 2 for f, g in zip(path.payoffs, mirrored.payoffs, strict=True)]
        pair = replace(path.beside([mirrored], means), plain=path.payoffs)
        return MultilevelEstimator(problem, run, LevelSampler(pair, coupled=True)).estimate()


class RatioTally(IidTally):
    """The ratio of two means, with its error by the delta method.

    It is given twice, because a tally searches only as many outputs for rare events and heavy
    tails as it has values, and both f and g need that.
    """

    @property
    def means(self) -> tuple[float, float]:
        """Those of f and g. While g's is zero it reads as infinite, so that sampling goes on."""
        f, g = self.mean_of("value").tolist()
        return f, g or math.inf

    @property
    def value(self) -> Floats:
        """The ratio r of the means."""
        f, g = self.means
        return np.full(2, f / g)

    @property
    def noise(self) -> Floats:
        """The standard error of the mean of (f - r g) / E[g]."""
        f, g = self.means
        terms = self.mean_of("products") * [1, -2 * f / g, (f / g) ** 2]
        variance = max(terms.sum(), 1e-14 * terms[0])  # The sum may cancel to round-off.
        return np.full(2, math.sqrt(variance / max(self.freedom, 1)) / abs(g))


def ratio(f: object, g: object, inputs: object, **options: Any) -> Estimate:
    """Estimate E[f] / E[g] for random inputs, as for a conditional mean.

    Parameters
    ----------
    f, g : str or callable
        Each has one output, and is written as for `quietmc.integrate`.
    inputs : law, list or dict
        As for `quietmc.integrate`.
    **options
        The run options. A tolerance is on the ratio.

    Returns
    -------
    Estimate
        From independent samples. It is not converged if E[g] is too uncertain to divide by.

    Examples
    --------
    >>> round(ratio("x * (x > 0)", "x > 0", "normal(0, 1)", atol=1e-3, rng=1).value, 2)
    0.8
    """
    problem = Integral([f, g], inputs)
    if problem.shape != (2,):
        raise InputError("f and g must each have one output.")
    top, bottom = problem.functions
    products = [top * top, top * bottom, bottom * bottom]
    program = problem.sampling({"value": [top, bottom], "products": products})
    with Run("plain", **options) as run:
        run.open("ratio", None, program, statement={"f": f, "g": g, "inputs": inputs})
        tally = RatioTally(run, program)
        both = average(tally, (2,), exact=[not leaves([each]) for each in (top, bottom)])
        if abs(tally.mean_of("value")[1]) <= 5 * tally.sd_of("value")[1] / math.sqrt(tally.count):
            run.warn("E[g] is within 5 standard errors of zero, so the interval is in doubt.")
        value, stderr, high = (float(x[0]) for x in (both.value, both.stderr, both.interval[1]))
        return run.estimate(value, stderr, high - value, variance_reduction=1.0, native=both.native)


def upper_half(**options: Any) -> Estimate:
    """Estimate the mean of a uniform that is over 1/2, which is 3/4."""
    return ratio("x * (x > 0.5)", "x > 0.5", "uniform(0, 1)", budget=2048, **options)


RATIO = Call(
    name="ratio",
    function=ratio,
    keys={"f": str, "g": str, "inputs": str | list[Any] | dict[str, Any]},
    functions=("f", "g"),
    template="""\
# The ratio of two means, E[f] / E[g]. This one is the mean loss, given that it is over 2.

[ratio]
f = "loss * (loss > 2)"  # a formula, or "module:function"
g = "loss > 2"
rtol = 1e-2              # or atol; or budget, for a fixed number of evaluations
# seed = 1               # makes the run repeatable

[ratio.inputs]           # `quietmc plugins` lists the laws
loss = "lognormal(0, 0.5)"
""",
    contract=Contract(upper_half, truth=0.75),
)


@click.command()
def hello() -> None:
    """Say that the example plugin is installed."""
    click.echo("Hello from quietmc-extras.")


@hookimpl
def quietmc_distributions() -> list[type[Distribution]]:
    """Register the law."""
    return [Logistic]


@hookimpl
def quietmc_bases() -> list[type[Orthonormal]]:
    """Register the basis."""
    return [Fourier]


@hookimpl
def quietmc_schemes() -> list[type[Scheme]]:
    """Register the scheme."""
    return [Platen]


@hookimpl
def quietmc_techniques() -> list[type[Technique]]:
    """Register the technique."""
    return [AntitheticPairs]


@hookimpl
def quietmc_algorithms() -> list[type[Algorithm]]:
    """Register the algorithm."""
    return [Antithetic]


@hookimpl
def quietmc_calls() -> list[Call]:
    """Register the call."""
    return [RATIO]


@hookimpl
def quietmc_commands() -> list[click.Command]:
    """Register the command."""
    return [hello]
