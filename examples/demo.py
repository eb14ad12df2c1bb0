"""Four problems, each beside the same run without the technique that earns its gain."""

import math
import warnings

import quietmc as qm


def show(label: str, result: qm.Estimate) -> None:
    """Print an estimate with its cost."""
    print(f"  {label:<18}{result}")
    print(f"  {'':<18}from {result.evaluations:,} evaluations, in {result.seconds:.2f} s")


def heston_call() -> None:
    """Show smoothing, Sobol points and extrapolation."""
    print("A call under Heston's model, whose semi-analytic price is 14.10399.")
    heston = qm.model(
        "heston", spot=100, variance=0.09, kappa=2, theta=0.09, xi=0.3, rho=-0.5, rate=0.05
    )
    call = "exp(-r*t) * max(s - 100, 0)"
    show("quietmc", qm.expect(heston, call, atol=1e-3, rng=1))
    show("plain paths", qm.expect(heston, call, algorithm="plain", atol=0.05, rng=1))


def smooth_diffusion() -> None:
    """Show the control of Belomestny, Häfner, Nagapetyan and Urusov, on their own example."""
    print("\nA smooth diffusion, where a control that is learned for its paths wins.")
    arctangent = qm.SDE({"x": 0}, "-sin(x)*cos(x)^3", "cos(x)^2", horizon=1)
    payoff, uncontrolled = "cos(x) + 3*sin(2*x)", qm.algorithm("auto", control="none")
    show("learned control", found := qm.expect(arctangent, payoff, atol=1e-5, rng=1))
    seconds = 2 * found.seconds
    show("without it", qm.expect(arctangent, payoff, algorithm=uncontrolled, max_seconds=seconds))


def simulator() -> None:
    """Show a fit that serves as a control where evaluations are few."""
    print("\nA black box of four inputs that may be run only 200 times.")
    box = qm.blackbox(lambda a, b, c, d: math.exp(a * b) * math.cos(c + d))
    inputs = dict.fromkeys("abcd", "uniform(0, 1)")
    for label, algorithm in [("learned control", "auto"), ("Sobol points", "sobol")]:
        show(label, qm.integrate(box, inputs, algorithm=algorithm, budget=200, rng=1))


def rare_event() -> None:
    """Show importance sampling."""
    print("\nA chance of 9.866e-10, which plain samples would almost never meet.")
    inputs = qm.iid("normal(0, 1)", 25)
    show("quietmc", qm.probability("sum(x)", inputs, above=30, rtol=0.01, rng=1))


if __name__ == "__main__":
    with warnings.catch_warnings(action="error", category=qm.AccuracyWarning):
        for problem in (heston_call, smooth_diffusion, simulator, rare_event):
            problem()
