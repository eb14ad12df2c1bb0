"""Techniques keep the mean, serve every call, and are all that the host knows of `auto`."""

import dataclasses
import math
import runpy
from importlib.metadata import entry_points

import numpy as np
import pytest
from scipy import stats

import quietmc as qm
from manual import ROOT
from quietmc import kit, testing
from quietmc._parts import registry
from support import CALL, UNSMOOTHED, assert_covers, brownian, call_price, ready_asset

AntitheticPairs = runpy.run_path(ROOT / "examples/quietmc-extras/quietmc_extras.py")[
    "AntitheticPairs"
]
INSTALLED = [claim.part.name for claim in registry.registry().entries if claim.kind == "technique"]


@pytest.mark.parametrize("technique", [*INSTALLED, AntitheticPairs()], ids=str)
def test_each_technique_keeps_the_mean_alone_and_beside_each_other(technique):
    assert len(testing.check_technique(technique)) >= 2


@pytest.mark.parametrize("on_paths", [False, True])
def test_a_biased_technique_fails_its_check(on_paths):
    class Inflating(kit.Technique):
        name, phase = "inflating", kit.Phase.REPLICATE

        def offers(self, simulation, pilot):
            if (simulation.process is not None) == on_paths:
                yield kit.Offer(simulation.paying([1.03 * f for f in simulation.outputs]), "3%")

    with pytest.raises(AssertionError, match="With 'inflating', the mean of"):
        testing.check_technique(Inflating())


def offering(answer, at=kit.Phase.CONTROL):
    class Mine(kit.Technique):
        name, phase = "mine", at

        def offers(self, simulation, pilot):
            return answer(simulation, pilot)

    return Mine()


def mirrored(simulation):
    return simulation.with_copy({z: 2 * mean - z for z, mean in simulation.free_noise.items()})


@pytest.mark.parametrize(
    ("technique", "words"),
    [
        (offering(lambda s, _: [kit.Offer(s.paying([*s.outputs] * 2), "")]), "1 output.*got 2"),
        (offering(lambda s, _: kit.Offer(s, "")), "must yield each Offer"),
        (offering(lambda s, _: None), "must yield each Offer"),
        (offering(lambda s, _: [], at=None), "needs a phase"),
        (type(offering(lambda s, _: [])), "or an instance"),
        (offering(lambda s, _: [kit.Offer(mirrored(s), "")]), "needs a Simulation"),
        (offering(lambda s, _: [s.paying(s.outputs[0])]), "a list of expressions"),
        (offering(lambda s, _: [s.paying(mirrored(s)[1])]), "that with_copy returned"),
        (offering(lambda s, _: [s.with_copy({kit.draw("normal"): 0})]), "draws of free_noise"),
        (offering(lambda s, pilot: [pilot.values(s.outputs)]), "must be a Simulation"),
    ],
)
def test_an_authors_mistake_is_named(technique, words):
    with pytest.raises(qm.Error, match=words):
        qm.expect(brownian(), "x", algorithm={**UNSMOOTHED, "techniques": [technique]}, rng=1)


def test_a_control_from_copies_has_paired_pilots_and_follows_the_other_controls():
    correlations = []

    def regressed(simulation, pilot):
        both, (image,) = mirrored(simulation)
        alone, doubled = (pilot.values(both.paying([k * both.outputs[0]])) for k in (1, 2))
        correlations.append(np.allclose(2 * alone, doubled))
        yield kit.Offer(both.paying([(both.outputs[0] + image) / 2]), "pairs")

    assert len(testing.check_technique(offering(regressed))) == 9
    assert all(correlations)


#: For each call: how to solve a problem, and its truth. The state is a Brownian motion from 0.
ON_PATHS = {
    "expect": (lambda sde, **o: qm.expect(sde, "exp(x/2)", **o), math.exp(1 / 8)),
    "sensitivities": (
        lambda sde, **o: qm.sensitivities(sde, "exp(x/2)", "x", **o),
        math.exp(1 / 8) / 2,
    ),
    "probability": (lambda sde, **o: qm.probability("x", sde, above=0.2, **o), stats.norm.sf(0.2)),
    "quantile": (lambda sde, **o: qm.quantile("x", sde, 0.6, **o), stats.norm.ppf(0.6)),
    "parametric": (
        lambda sde, **o: qm.parametric("exp(k*x)", sde, {"k": (0.2, 0.6)}, **o)(0.5),
        math.exp(1 / 8),
    ),
}
NORMAL = {"x": "normal(0, 1)"}
ON_INPUTS = {
    **{name: ON_PATHS[name] for name in ("probability", "quantile", "parametric")},
    "integrate": (lambda laws, **o: qm.integrate("exp(x/2)", laws, **o), math.exp(1 / 8)),
}


@pytest.mark.parametrize(
    ("call", "model"),
    [
        *(pytest.param(call, brownian(), id=f"{name} on paths") for name, call in ON_PATHS.items()),
        *(pytest.param(call, NORMAL, id=f"{name} on inputs") for name, call in ON_INPUTS.items()),
    ],
)
def test_a_third_partys_technique_is_used_by_every_call(call, model):
    solve, truth = call
    algorithm = qm.algorithm("auto", smoothing=False, techniques=[AntitheticPairs()])
    result = solve(model, algorithm=algorithm, budget=2**18, rng=1)
    assert_covers(result, truth)
    assert "antithetic pairs" in str(result.details)


def test_the_example_technique_is_short():
    source = (ROOT / "examples/quietmc-extras/quietmc_extras.py").read_text(encoding="utf-8")
    start = source.index("class AntitheticPairs")
    assert source[start : source.index("\n\n\n", start)].count("\n") < 60


def renamed(call):
    usual = type(kit.as_algorithm("auto", call))
    return dataclasses.dataclass(frozen=True)(type("Mine", (usual,), {"name": "mine"}))()


ASSET, FAR = ready_asset(), dict.fromkeys("ab", "normal(0, 1)")
CALLS = {
    "expect": ("expect", lambda **o: qm.expect(ASSET, "max(s - 130, 0)^2", steps=4, **o)),
    "controls": (
        "expect",
        lambda **o: qm.expect(ASSET, CALL, controls=[qm.control("s", cost=0.1)], **o),
    ),
    "sensitivities": ("expect", lambda **o: qm.sensitivities(ASSET, "s > 100", ["s"], **o)),
    "probability on paths": ("expect", lambda **o: qm.probability("s", ASSET, above=300, **o)),
    "shortfall on paths": ("expect", lambda **o: qm.shortfall("s", ASSET, 0.99, **o)),
    "integrate": ("integrate", lambda **o: qm.integrate("(a > 3)*(b > 3)", FAR, **o)),
    "probability": ("integrate", lambda **o: qm.probability("a + b", FAR, above=7, **o)),
    "quantile": ("integrate", lambda **o: qm.quantile("a + b", FAR, [0.5, 0.9999], **o)),
    "parametric": (
        "parametric",
        lambda **o: qm.parametric("max(a*k, b)", FAR, {"k": (1, 2)}, **o)(1.5),
    ),
    "stopping": (
        "optimal_stopping",
        lambda **o: qm.optimal_stopping(ASSET, "max(100 - s, 0)", dates=4, rate="r", **o),
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_auto_under_another_name_gives_the_same_bits(name):
    call, solve = CALLS[name]
    usual, mine = (
        solve(algorithm=chosen, budget=2**16, rng=1) for chosen in ("auto", renamed(call))
    )
    assert np.array_equal(usual.interval, mine.interval)
    assert (usual.evaluations, usual.details) == (mine.evaluations, mine.details)


@pytest.fixture
def _without_techniques(monkeypatch):
    blocked = {"smoothing", "importance", "controls", "paths"}
    plugins = [plugin for plugin in entry_points(group="quietmc") if plugin.name not in blocked]
    assert len(plugins) == len(entry_points(group="quietmc")) - len(blocked)
    monkeypatch.setattr(registry, "entry_points", lambda group: plugins)
    registry.registry.cache_clear()
    yield
    registry.registry.cache_clear()


@pytest.mark.usefixtures("_without_techniques")
def test_means_are_covered_with_the_techniques_plugins_blocked():
    misses = []
    for seed in range(20):
        price = qm.expect(ready_asset(), CALL, scheme="euler", rtol=0.01, rng=seed)
        ramp = qm.integrate("max(a + b, 0)", FAR, rtol=1e-3, rng=seed)
        assert (price.details["sampling"], "smoothing" in ramp.details) == ("Sobol points", False)
        for result, truth in ((price, call_price(100)), (ramp, 1 / math.sqrt(math.pi))):
            misses.append(not result.interval[0] <= truth <= result.interval[1])
    # Over 6 misses in 40 intervals of 95% would happen three times in a thousand.
    assert sum(misses) <= 6
    with pytest.raises(qm.InputError, match="There is no solver 'controls'"):
        qm.integrate("a", FAR, controls=[qm.control("b", mean=0)])


def test_a_rival_of_inputs_is_raced_with_no_fit():
    class Centring(kit.Technique):
        name, phase = "centring", kit.Phase.REPLICATE

        def offers(self, simulation, pilot):
            (u, _), (f,) = simulation.free_noise, simulation.outputs
            yield kit.Offer(simulation.paying([f - 100 * ((u > 0.3) - 0.7)]), "no step")

    algorithm = qm.algorithm("auto", smoothing=False, control="none", techniques=[Centring()])
    inputs = dict.fromkeys("ab", "uniform(0, 1)")
    result = qm.integrate("100*(a > 0.3) + b^2", inputs, algorithm=algorithm, atol=1e-4, rng=1)
    assert_covers(result, 70 + 1 / 3)
    assert result.details["centring"] == "no step"
