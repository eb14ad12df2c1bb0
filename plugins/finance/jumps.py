"""Assets that jump. Each drift is compensated, so that the asset still grows at `r` less `q`."""

from dataclasses import dataclass
from typing import Any

from quietmc import SDE, InputError, event
from quietmc.kit import Model, require_number
from quietmc.plugins.finance.models import Heston

_LOGNORMAL_GROWTH = "r - q - intensity*expm1(jump_mean + jump_sd^2/2)"
_LOGNORMAL_JUMP = event(
    rate="intensity", draw={"z": "normal(0, 1)"}, set={"s": "s*exp(jump_mean + jump_sd*z)"}
)


def _lognormal(model: "Merton | Bates") -> dict[str, float]:
    return {
        "intensity": require_number("intensity", model.intensity, at_least=0),
        "jump_mean": model.jump_mean,
        "jump_sd": require_number("jump_sd", model.jump_sd, at_least=0),
    }


def _asset(model: "Merton | Kou", growth: str, parameters: dict[str, float], jump: Any) -> SDE:
    vol = require_number("vol", model.vol, at_least=0)
    return SDE(
        {"s": require_number("spot", model.spot, above=0)},
        f"({growth})*s",
        "vol*s",
        model.horizon,
        parameters={"r": model.rate, "q": model.dividend, "vol": vol, **parameters},
        events=[jump],
        scheme="exact",
    )


@dataclass(frozen=True)
class Merton(Model):
    """A lognormal asset `s` with jumps at an `intensity`, whose logarithms are normal."""

    name = "merton"

    spot: float
    vol: float
    intensity: float
    jump_mean: float
    jump_sd: float
    rate: float = 0.0
    dividend: float = 0.0
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model, which steps exactly."""
        return _asset(self, _LOGNORMAL_GROWTH, _lognormal(self), _LOGNORMAL_JUMP)


@dataclass(frozen=True)
class Kou(Model):
    """A lognormal asset `s` with jumps at an `intensity`, whose logarithms are exponential.

    A jump is upward with the chance `up_chance`. Its size has the rate `up_rate` or `down_rate`.
    """

    name = "kou"

    spot: float
    vol: float
    intensity: float
    up_chance: float
    up_rate: float
    down_rate: float
    rate: float = 0.0
    dividend: float = 0.0
    horizon: float = 1.0

    def sde(self) -> SDE:
        """Return the model, which steps exactly."""
        if require_number("up_chance", self.up_chance, at_least=0) > 1:
            raise InputError(f"up_chance must be from 0 to 1, got {self.up_chance:g}.")
        parameters = {
            "intensity": require_number("intensity", self.intensity, at_least=0),
            "up_chance": self.up_chance,
            "up_rate": require_number("up_rate", self.up_rate, above=1),
            "down_rate": require_number("down_rate", self.down_rate, above=0),
        }
        mean = "up_chance/(up_rate - 1) - (1 - up_chance)/(down_rate + 1)"
        # One uniform gives both the side and the size, so that the jump rises with it.
        size = "min(log(u/(1 - up_chance)), 0)/down_rate - min(log((1 - u)/up_chance), 0)/up_rate"
        jump = event(rate="intensity", draw={"u": "uniform(0, 1)"}, set={"s": f"s*exp({size})"})
        return _asset(self, f"r - q - intensity*({mean})", parameters, jump)


@dataclass(frozen=True, kw_only=True)
class Bates(Heston):
    """Heston's model with the jumps of Merton's."""

    name = "bates"

    intensity: float
    jump_mean: float
    jump_sd: float

    def sde(self) -> SDE:
        """Return the model."""
        return self._with(_LOGNORMAL_GROWTH, _lognormal(self), [_LOGNORMAL_JUMP])
