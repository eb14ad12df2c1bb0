"""The exact step of a power of the state that is absorbed at zero.

The diffusion c x^β makes x^(1-β) a Bessel process. Its absorption and its next value are drawn as
in Makarov and Glew's "Exact simulation of Bessel diffusions".
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Dynamics,
    Expr,
    Scheme,
    Step,
    as_distribution,
    draw,
    evaluate,
    fn,
    has_jumps,
    leaves,
    substitute,
    variable,
)

#: The largest power β. Nearer to 1, zero is all but out of reach, and the power 1/(1-β) loses
#: digits.
_MOST_POWER = 0.95
#: The smallest power β. No model is known to need less, and x^(2 - 2β) would soon overflow.
_LEAST_POWER = -10


class _Power(NamedTuple):
    """dx = growth x dt + vol x^power dW, until a wall at zero stops it."""

    state: Expr
    wall: Expr
    growth: Expr
    vol: Expr
    power: float


@dataclass(frozen=True)
class Bessel(Scheme):
    """For one state whose diffusion is a power of it, and which stops at zero, as in the CEV model.

    Beside such a wall the error of Euler's scheme falls only as h log h. This step has none.
    """

    name = "bessel"
    order = math.inf

    def suitability(self, sde: Dynamics) -> int:
        """Outrank the others wherever it applies."""
        return 0 if _power_of(sde) is None else 4

    def step(self, sde: Dynamics, dt: Expr) -> Step:
        """Draw a gamma variable that decides absorption, and then a noncentral chi-square."""
        if (power_law := _power_of(sde)) is None:
            raise InputError(
                "'bessel' needs one moving state x, with the drift a*x, the diffusion c*x^b for a "
                f"fixed b from {_LEAST_POWER} to {_MOST_POWER}, and the event "
                "qm.event(when='x <= 0', stop=True). Leave scheme out, and one will be chosen."
            )
        x, wall, growth, vol, power = power_law
        rest, along, across, u = 1 - power, draw("normal"), draw("normal"), draw("uniform")
        # The drift is a change of scale and of clock.
        decay = 2 * rest * growth
        span = fn.where(abs(decay * dt) < 1e-12, dt, -fn.expm1(-decay * dt) / decay)
        variance = (vol * rest) ** 2 * span
        gamma = as_distribution(f"gamma({0.5 / rest!r})").quantile(u)
        room = fn.maximum(x, 1e-300) ** (2 * rest) - 2 * variance * gamma
        radius = fn.sqrt(fn.maximum(room, 0)) + fn.sqrt(variance) * along
        after = (radius**2 + variance * across**2) ** (0.5 / rest) * fn.exp(growth * dt)
        state = [fn.where(room > 0, after, 0) if y is x else y for y in sde.state]
        return Step(state, [along], [u, across], ends_on=[wall])


def _power_of(sde: Dynamics) -> _Power | None:
    if len(sde.moving) != 1 or sde.noises != 1:
        return None
    (x,), raw = sde.moving, sde.raw
    place = sde.state.index(x)
    walls = [
        condition
        for condition in sde.absorbing
        if condition.args[0] is x and condition.args[1].value == 0
    ]
    both = substitute([raw.drift[place], raw.diffusion[place][0]], {x > 0: 1})
    if (
        not walls
        or sde.bounds[place] not in ((None, None), (0, None))
        or not leaves(both) <= {x, *sde.nominal}
        or has_jumps(both, [x], kinks=True)
    ):
        return None
    # The parameters that are variables are moved too, so that the power is seen to be fixed.
    shift, sizes = variable("shift"), np.geomspace(1e-3, 1e3, 7)
    growth, vol = substitute(both, {x: 1})
    near = {
        parameter: usual + shift * (abs(usual) or 1) for parameter, usual in sde.nominal.items()
    }
    ratios = substitute([both[0] - growth * x, both[0], both[1] / vol], near)
    excess, drift, shape = evaluate(ratios, [x, shift], [sizes, np.linspace(0, 0.01, len(sizes))])
    with np.errstate(all="ignore"):
        power = round(float(np.log(shape[0]) / np.log(sizes[0])), 12)
    is_power = _LEAST_POWER <= power <= _MOST_POWER and np.allclose(
        shape, sizes**power, rtol=1e-9, atol=0
    )
    if not (is_power and np.all(np.abs(excess) <= 1e-12 * np.abs(drift))):
        return None
    return _Power(x, walls[0], growth, vol, power)
