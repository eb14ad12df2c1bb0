"""Every built-in part passes the suites that plugin authors are given, and wrong parts fail."""

import dataclasses
import math

import pytest
from scipy import stats

import quietmc as qm
from quietmc import kit, testing
from quietmc._parts.registry import registry
from support import assert_covers


def installed(kind):
    return [
        entry
        for entry in registry().entries
        if entry.kind == kind and entry.part.__module__.startswith("quietmc.")
    ]


@pytest.mark.parametrize("name", [entry.part.name for entry in installed("basis")])
def test_bases(name):
    law = {
        "hermite": "normal(1, 2)",
        "damped-hermite": "normal(1, 2)",
        "laguerre": "exponential(2)",
        "damped-laguerre": "exponential(2)",
    }
    options = {"functions": ["1", "exp(x)"]} if name == "functions" else {}
    testing.check_basis(qm.basis(name, **options), law.get(name, "uniform(0, 1)"))


MOMENTS = {
    "uniform": ("1, 4", 2.5, 0.75),
    "arcsine": ("-1, 1", 0, 0.5),
    "beta": ("2, 5", 2 / 7, 10 / 392),
    "normal": ("1, 2", 1, 4),
    "lognormal": ("0, 0.5", math.exp(0.125), math.expm1(0.25) * math.exp(0.25)),
    "exponential": ("2", 0.5, 0.25),
    "gamma": ("3, 2", 6, 12),
    "poisson": ("4", 4, 4),
    "gumbel": ("1, 2", 1 + 2 * 0.5772156649015329, 4 * math.pi**2 / 6),
    "loguniform": ("1, e", math.e - 1, (math.e**2 - 1) / 2 - (math.e - 1) ** 2),
    "pert": ("0, 1, 2", 1, 1 / 7),
    "student": ("10, 1", 1, 1.25),
    "triangular": ("0, 1, 3", 4 / 3, 7 / 18),
    "weibull": ("2", math.pi**0.5 / 2, 1 - math.pi / 4),
    "bernoulli": ("0.3", 0.3, 0.21),
    "constant": ("3", 3, 0),
    "data": ([1, 2, 6], 3, 14 / 3),
    "truncated": ("normal(0, 1), 0", (2 / math.pi) ** 0.5, 1 - 2 / math.pi),
}


@pytest.mark.parametrize("name", [entry.part.name for entry in installed("distribution")])
def test_distributions(name):
    arguments, mean, variance = MOMENTS[name]
    law = qm.distribution(name, values=arguments) if name == "data" else f"{name}({arguments})"
    testing.check_distribution(law, mean, variance)


# The contract's quadrature cannot follow a gamma draw, so 'bessel' has a test of its whole law.
@pytest.mark.parametrize(
    "name", [entry.part.name for entry in installed("scheme") if entry.part.name != "bessel"]
)
def test_schemes(name):
    heston = qm.model(
        "heston", spot=1, variance=0.3, kappa=2, theta=0.2, xi=0.5, rho=-0.5, rate=0.05
    )
    assets = qm.model("black-scholes", spot=[1, 2], vol=0.4, rate=0.3, correlation=0.5)
    testing.check_scheme(
        name,
        assets if name == "exact" else heston if "quadratic" in name or "root" in name else None,
    )


@pytest.mark.parametrize(
    ("name", "call"), [(entry.part.name, entry.call) for entry in installed("algorithm")]
)
def test_algorithms(name, call):
    testing.check_algorithm(name, call, runs=30)


@pytest.mark.parametrize("name", [call.name for call in registry().calls])
def test_calls(name):
    testing.check_call(name, runs=12)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"template": "[integrate]\nf = 'x'"}, "inputs is missing"),
        ({"template": "[other]"}, r"no \[integrate\] table"),
        ({"function": lambda **keys: 1.0}, "must return an Estimate"),
        ({"contract": kit.Contract(lambda rng, workers: (rng % 2, 0, 1), 2)}, "intervals held"),
    ],
)
def test_wrong_calls_fail(changes, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_call(dataclasses.replace(registry().call("integrate"), **changes))


@pytest.mark.parametrize("law", [stats.t(2.5), stats.t(4), stats.pareto(3), stats.lognorm(1.5)])
def test_a_heavy_tail_passes_with_its_own_variance_only(law):
    testing.check_distribution(law, law.mean(), law.var())
    for factor in (0.99, 1.01):
        with pytest.raises(AssertionError, match="variance"):
            testing.check_distribution(law, law.mean(), factor * law.var())


@pytest.mark.parametrize("algorithm", ["plain", "sobol", "salt"])
def test_a_law_that_cannot_be_hashed_serves_a_black_box(algorithm):
    @dataclasses.dataclass(frozen=True)
    class Between(kit.Distribution):
        name = "between"
        ends: list

        def quantile(self, u):
            return self.ends[0] + (self.ends[1] - self.ends[0]) * u

    box, law = qm.blackbox(math.sin), Between([0.0, 1.0])
    result = qm.integrate(box, law, algorithm=algorithm, budget=4096, rng=0)
    assert_covers(result, 1 - math.cos(1))


def test_wrong_parts_fail():
    @dataclasses.dataclass(frozen=True)
    class Boastful(type(qm.scheme("euler"))):
        order = 2

    @dataclasses.dataclass(frozen=True)
    class Unscaled(type(qm.basis("cosine"))):
        def family(self, x, degree):
            return [1.0, *(wave / math.sqrt(2) for wave in super().family(x, degree)[1:])]

    @dataclasses.dataclass(frozen=True)
    class Narrow(kit.Algorithm):
        name = "narrow"

        def integrate(self, problem, run):
            honest = problem.estimate(kit.IidTally(run, problem.program(), 1))
            return dataclasses.replace(
                honest,
                interval=(honest.value - honest.stderr / 2, honest.value + honest.stderr / 2),
            )

    for check, message in [
        (lambda: testing.check_scheme(Boastful()), "claims weak order 2"),
        (lambda: testing.check_basis(Unscaled()), "not orthonormal"),
        (lambda: testing.check_distribution("normal(0, 1)", 0, 1.01), "variance"),
        (lambda: testing.check_algorithm(Narrow(), "integrate"), "intervals held"),
    ]:
        with pytest.raises(AssertionError, match=message):
            check()
