"""Models under the pricing measure. Payoffs and sensitivities can name their parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc import SDE, InputError
from quietmc.kit import Model, require_number, require_numbers, state_functions


@dataclass(frozen=True)
class BlackScholes(Model):
    """Lognormal assets `s`, or `s1`, `s2` and so on, with parameters `r`, `q` and `vol`.

    Parameters
    ----------
    spot, vol, dividend : float or list
        With a list, each asset has its own, such as `vol1` and `q1`.
    rate : float, default 0
    correlation : float or matrix, optional
    horizon : float, default 1
    """

    name = "black-scholes"

    spot: Any
    vol: Any
    rate: float = 0.0
    dividend: Any = 0.0
    correlation: Any = None
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model, which steps exactly."""
        given = {"s": self.spot, "vol": self.vol, "q": self.dividend}
        arrays = {name: require_numbers(name, value) for name, value in given.items()}
        shapes = {array.shape for array in arrays.values()} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError(
                "spot, vol and dividend must be numbers or lists of one length, got the shapes "
                f"{sorted(shapes)}."
            )
        count = shapes.pop()[0] if shapes else 1
        names = {
            name: [
                f"{name}{i + 1}" if count > 1 and (array.ndim or name == "s") else name
                for i in range(count)
            ]
            for name, array in arrays.items()
        }
        values = {
            name: dict(zip(names[name], np.broadcast_to(array, count).tolist(), strict=True))
            for name, array in arrays.items()
        }
        return SDE(
            {name: require_number("spot", spot, above=0) for name, spot in values["s"].items()},
            [f"(r - {q})*{s}" for s, q in zip(names["s"], names["q"], strict=True)],
            [f"{vol}*{s}" for s, vol in zip(names["s"], names["vol"], strict=True)],
            self.horizon,
            correlation=self.correlation,
            parameters={
                "r": self.rate,
                **values["q"],
                **{
                    name: require_number("vol", vol, at_least=0)
                    for name, vol in values["vol"].items()
                },
            },
            scheme="exact",
        )


@dataclass(frozen=True)
class Heston(Model):
    """An asset `s` whose variance `v` reverts at speed `kappa` to `theta`, with volatility `xi`."""

    name = "heston"

    spot: float
    variance: float
    kappa: float
    theta: float
    xi: float
    rho: float
    rate: float = 0.0
    dividend: float = 0.0
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model, whose step stays accurate when the variance reaches zero."""
        return SDE(
            {"s": require_number("spot", self.spot, above=0), "v": self.variance},
            ["(r - q)*s", "kappa*(theta - v)"],
            ["sqrt(v)*s", "xi*sqrt(v)"],
            self.horizon,
            correlation=self.rho,
            bounds={"v": (0, None)},
            parameters={
                "r": self.rate,
                "q": self.dividend,
                **_square_root(self.kappa, self.theta),
                "xi": require_number("xi", self.xi, above=0),
            },
            scheme="log-quadratic-exponential",
        )


def _square_root(kappa: float, theta: float) -> dict[str, float]:
    return {
        "kappa": require_number("kappa", kappa, at_least=0),
        "theta": require_number("theta", theta, at_least=0),
    }


@dataclass(frozen=True)
class Cir(Model):
    """A rate `r` that reverts at speed `kappa` to `theta`, with volatility `vol` times its root."""

    name = "cir"

    start: float
    kappa: float
    theta: float
    vol: float
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return Cox, Ingersoll and Ross's model."""
        parameters = {
            **_square_root(self.kappa, self.theta),
            "vol": require_number("vol", self.vol, at_least=0),
        }
        return SDE(
            {"r": self.start},
            "kappa*(theta - r)",
            "vol*sqrt(r)",
            self.horizon,
            bounds={"r": (0, None)},
            parameters=parameters,
            scheme="quadratic-exponential" if self.vol else None,
        )


@dataclass(frozen=True)
class OrnsteinUhlenbeck(Model):
    """A Gaussian `x` that reverts at speed `kappa` to `theta`, with volatility `vol`."""

    name = "ornstein-uhlenbeck"

    start: float
    kappa: float
    theta: float
    vol: float
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model, which steps exactly."""
        parameters = {
            "kappa": self.kappa,
            "theta": self.theta,
            "vol": require_number("vol", self.vol, at_least=0),
        }
        return SDE(
            {"x": self.start},
            "kappa*(theta - x)",
            "vol",
            self.horizon,
            parameters=parameters,
            scheme="exact",
        )


@dataclass(frozen=True)
class LocalVolatility(Model):
    """An asset `s` whose `vol` is a formula in `t` and `s`, or a callable ``vol(t, s)``."""

    name = "local-volatility"

    spot: float
    vol: Any
    rate: float = 0.0
    dividend: float = 0.0
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model."""
        vol, spot = self.vol, require_number("spot", self.spot, above=0)
        if callable(vol):
            # The product below would hide how the callable names its arguments from their check.
            state_functions(SDE({"s": spot}, 0, 0, self.horizon), vol, "vol")
        diffusion: Any = (lambda t, s: vol(t, s) * s) if callable(vol) else f"({vol}) * s"
        return SDE(
            {"s": spot},
            "(r - q)*s",
            diffusion,
            self.horizon,
            parameters={"r": self.rate, "q": self.dividend},
        )
