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
