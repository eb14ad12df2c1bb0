"""Price a book of 2,000 trades of five kinds on ten correlated assets, on shared paths."""

import numpy as np

import quietmc as qm

parameters = {"r": 0.03, "vol": np.linspace(0.15, 0.35, 10)}
market = qm.SDE({"s": [100] * 10}, "r*s", "vol*s", 2, correlation=0.5, parameters=parameters)
rng = np.random.default_rng(1)


def trades(formula: str, **path: dict[str, str]) -> object:
    """Return 400 trades, each on the asset i, with the strike k and the barrier b."""
    data = {"i": rng.integers(0, 10, 400), "k": rng.integers(90, 125, 400)}
    data |= {"b": rng.choice([75, 85], 400), "due": rng.integers(1, 25, 400) / 12}
    return qm.payoff(f"exp(-r*t) * {formula}", data=data, at="due", path=path)


book = {
    "calls": trades("max(s[i] - k, 0)"),
    "puts": trades("max(k - s[i], 0)"),
    "digitals": trades("10*(s[i] > k)"),
    "knock-outs": trades("up*max(s[i] - k, 0)", up={"name": "barrier", "of": "s[i]", "low": "b"}),
    "Asians": trades("max(exp(a) - k, 0)", a={"name": "average", "of": "log(s[i])"}),
}
prices = qm.expect(market, book, atol=0.2, rng=1)
for name in book:
    print(f"{name}: {prices[name]}")
