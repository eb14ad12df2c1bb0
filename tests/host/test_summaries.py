"""What results say of themselves, against gains that are known."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import quietmc as qm
from quietmc.kit import Algorithm, SobolTally
from quietmc.testing import case

UNIT = dict.fromkeys("abc", "uniform(0, 1)")


def said(result):
    assert max(map(len, result.summary().splitlines()[1:])) <= 80
    return " ".join(result.summary().split())


def factor(text, source):
    return float(re.search(rf"([\d.,e+]+) from {source}", text)[1].replace(",", ""))


class Smoothed(Algorithm):
    name = "smoothed"

    def integrate(self, problem, run):
        smooth = problem.smoothed(run)
        return smooth.estimate(SobolTally(run, smooth.program()))


def test_smoothing_is_credited_with_the_variance_that_it_removes():
    # Given b, the chance that a + b > 1 is b, whose variance is 1/12. The flag's is 1/4.
    result = qm.integrate("a + b > 1", UNIT, budget=2**14, algorithm=Smoothed(), rng=1)
    assert factor(said(result), "smoothing") == pytest.approx(3, abs=0.1)
    whole = 3 * factor(said(result), "Sobol points")
    assert whole == pytest.approx(result.variance_reduction, rel=0.1)


@pytest.mark.parametrize(
    ("name", "options", "there", "absent"),
    [
        ("heston-call", {"atol": 1e-2}, "from smoothing", "control"),
        ("arctangent", {"atol": 1e-5}, "thanks to the learned control.", "smooth"),
        ("arctangent", {"algorithm": "plain", "budget": 1000}, "none over plain", "Sobol"),
        ("ishigami", {"algorithm": "sobol", "budget": 4096}, "thanks to Sobol points.", "control"),
        ("call", {}, "No noise is left but round-off, thanks to smoothing.", "worth"),
    ],
)
def test_a_summary_names_what_was_used_and_nothing_else(name, options, there, absent):
    text = said(case(name).solve(rng=1, **options))
    assert there in text
    assert absent not in text


MISSES = {
    "plain": lambda **own: qm.integrate("a*b", UNIT, algorithm="plain", atol=2e-3, **own),
    "sobol": lambda **own: qm.integrate("abs(a-b)*c", UNIT, algorithm="sobol", atol=2e-5, **own),
    "paths": lambda **own: case("heston-call").solve(atol=5e-3, **own),
    "quantile": lambda **own: qm.quantile("a + b + c", UNIT, 0.9, atol=2e-3, **own),
    "controls": lambda **own: qm.integrate(
        "exp(a)", UNIT, controls=[qm.control("a", mean=0.5)], algorithm="plain", atol=5e-4, **own
    ),
    "surrogate": lambda **own: qm.approximate("abs(a - 0.3)", {"a": UNIT["a"]}, atol=3e-4, **own),
}


@pytest.mark.parametrize("name", MISSES)
def test_the_budget_that_a_missed_tolerance_names_reaches_it(name):
    with pytest.warns(qm.AccuracyWarning, match="budget of about") as caught:
        MISSES[name](budget=200 if name == "surrogate" else 4096, rng=1)
    budget = re.search(r"budget of about ([\d,]+)", str(caught[-1].message))[1]
    assert MISSES[name](budget=int(budget.replace(",", "")), rng=2).converged


@pytest.mark.parametrize(("atol", "is_long"), [(3e-3, False), (3e-6, True)])
def test_only_a_long_forecast_is_called_doubtful(atol, is_long):
    with pytest.warns(qm.AccuracyWarning, match="budget of about") as caught:
        qm.integrate("x", "normal(0, 1)", algorithm="plain", budget=100_000, atol=atol, rng=0)
    assert ("often far too high" in str(caught[-1].message)) == is_long


def test_a_sampler_that_lost_to_plain_sampling_gets_no_credit():
    # Sobol points do not help here, so their measured gain falls on either side of 1.
    noise = "sin(1e5 * a * b * c + 1e4 * a)"
    texts = [
        said(qm.integrate(noise, UNIT, algorithm="sobol", budget=4096, rng=seed))
        for seed in range(40)
    ]
    gains = [re.search(r"worth ([\d.]+) plain ones(.*)", text) for text in texts]
    losses = [gain[2] for gain in gains if gain and float(gain[1]) < 1]
    assert losses
    assert all(rest.startswith(", so there was no gain on this run.") for rest in losses)


def dots(fit):
    figure = fit.plot()
    plt.close(figure)
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def test_a_regressions_picture_shows_its_rows_and_a_saved_one_keeps_none(tmp_path):
    x, z = np.random.default_rng(1).standard_normal((2, 300))
    fit = qm.regress(x, x + z, controls=z, weights=np.linspace(1, 2, 300))
    assert dots(fit)["data"] == pytest.approx(np.transpose([x, x + z]))
    assert dots(fit)["less the controls"] == pytest.approx(np.transpose([x, x]), abs=1e-9)
    fit.save(tmp_path / "m.qmc")
    assert list(dots(qm.load(tmp_path / "m.qmc"))) == ["value"]


def test_rows_of_several_variables_are_moved_to_the_line_that_is_drawn():
    a, b = np.random.default_rng(1).random((2, 3000))
    fit = qm.regress({"a": a, "b": b}, a + 3 * b)
    shown = dots(fit)["data, adjusted for the other variables"]
    assert len(shown) == 1000
    assert shown[:, 1] == pytest.approx(shown[:, 0] + 3 * np.mean(fit.box["b"]))


def test_a_fitted_model_is_refused_on_inputs_in_another_order():
    inputs = {"a": "uniform(0, 1)", "b": "uniform(10, 11)"}
    fit = qm.approximate("a + 3*b", inputs, budget=40, rng=1)
    assert qm.integrate(fit, inputs, budget=1024, rng=1).value == pytest.approx(32, abs=1e-2)
    for f in (fit, qm.blackbox(fit)):
        with pytest.raises(qm.InputError, match=r"order \(b, a\), but names them \(a, b\)"):
            qm.integrate(f, dict(reversed(inputs.items())), budget=1024)


def test_a_chance_that_no_sample_met_has_a_bound_and_says_why():
    with pytest.warns(qm.AccuracyWarning):
        results = [
            qm.probability(
                qm.blackbox(lambda a: a),
                UNIT["a"],
                below=0.004,
                algorithm="plain",
                budget=300,
                rng=seed,
            )
            for seed in range(40)
        ]
    unmet = [own for own in results if own.value == 0]
    assert any("samples gave 0" in " ".join(own.warnings) for own in unmet)
    for own in unmet:
        assert own.interval[1] > 0.004
        assert str(own).startswith("0 in [")
        assert " ".join(own.warnings[0].split()) in " ".join(own.summary().split())
        assert "round-off" not in own.summary()
