"""One quantile's interval, as the chances beyond each grid of levels narrow it."""

import math

import numpy as np

from quietmc import Estimate
from quietmc.kit import Floats
from quietmc.kit._internal import WeightedSample
from quietmc.plugins.quantiles.tuning import RULES


def _is_even(chances: Floats, cell: int) -> bool:
    """Say whether a cell of a grid holds about as much of the chance as those beside it."""
    drops = -np.diff(chances)[max(cell - 1, 0) : cell + 2]
    return bool(drops.max() < 2 * drops.min())


class QuantileSearch:
    """The level that an output passes with a chance of at most a half, signed so as to be above."""

    #: Of its last stage: whether the grid held its interval, and the chances.
    is_held: bool
    part: Estimate

    def __init__(self, entry: int, output: int, level: float, sign: int = 0) -> None:
        self.entry, self.output, self.sign = entry, output, sign or (1 if level >= 0.5 else -1)
        self.chance = 1 - level if self.sign > 0 else level
        self.value = self.low = self.high = self.error = self.stderr = self.bias = 0.0
        self.bracket, self.atoms = (0.0, 0.0), np.empty(0)
        #: The width and the error of the chances when the interval last narrowed.
        self._narrowed = math.inf, math.inf

    def start(self, sample: WeightedSample) -> None:
        """Take the first figures from a sample."""
        values, count = self.sign * sample.values[self.output], len(sample.ratios)

        def at(chance: float) -> float:
            return self.sign * sample.beyond(self.output, self.sign, chance)

        self.value = at(self.chance)
        square = max(
            np.mean(sample.ratios**2 * (values >= self.value)) - self.chance**2, self.chance**2 / 4
        )
        self.error = 2 * math.sqrt(square / count)
        self.low, self.high = at(self.chance + self.error), at(max(self.chance - self.error, 0))
        reach = RULES.bracket * self.error
        self.bracket = at(self.chance + reach), at(max(self.chance - reach, self.chance / 8))
        self.density, self.cell = self.error / (self.half_width or np.inf), np.inf
        levels, counts = np.unique(values, return_counts=True)
        self.atoms = levels[counts > 1]

    @property
    def half_width(self) -> float:
        """Half the length of its interval."""
        return (self.high - self.low) / 2

    @property
    def is_flat(self) -> bool:
        """Whether sharper chances have failed to narrow it."""
        return RULES.flat * self.error < self._narrowed[1] < math.inf

    @property
    def second_order(self) -> float:
        """A bound on what the error of the quantile adds to the shortfall."""
        return self.half_width * self.error / self.chance

    def rough_shortfall(self, sample: WeightedSample) -> tuple[float, float]:
        """Return the shortfall beyond it and its plain variance, from a sample."""
        excess = np.maximum(self.sign * sample.values[self.output] - self.value, 0) / self.chance
        mean = float(np.mean(sample.ratios * excess))
        return self.value + mean, float(np.mean(sample.ratios * excess**2)) - mean**2

    def next_error(self, excess: float, most_gain: float) -> float:
        """Return the error of the chances to aim at, for an interval so many times narrower."""
        wanted = self.half_width / max(excess, 1e-9)
        needed = RULES.aim * wanted * self.density
        if needed >= self.error or not needed:
            # Either the grid was too coarse, or the chances are not as smooth as the density says.
            return self.error if self.cell > wanted / 2 and needed else self.error / 2
        return max(needed, self.error / most_gain)

    def grid(self, size: int) -> Floats:
        """Return rising levels across the bracket. An atom in it gets one on each side."""
        low, high = self.bracket
        atoms = self.atoms[(low <= self.atoms) & (self.atoms <= high)]
        atoms = atoms[np.argsort(np.abs(atoms - self.value), kind="stable")[: size // 4]]
        return np.unique(
            np.concatenate([np.linspace(low, high, size), atoms, np.nextafter(atoms, -np.inf)])
        )

    def _crossing(self, grid: Floats, curve: Floats, cell: int) -> float:
        ends = [cell + 1, cell]
        return float(np.interp(self.chance, curve[ends], grid[ends]))

    def update(
        self, grid: Floats, chances: Floats, errors: Floats, stderrs: Floats, biases: Floats
    ) -> bool:
        """Take in the chances beyond a grid, and say whether it held the whole interval."""

        def ends(reach: float) -> tuple[int, int]:
            (often,) = np.nonzero(chances - reach * errors > self.chance)
            (seldom,) = np.nonzero(chances + reach * errors <= self.chance)
            last = int(seldom.min(initial=len(grid)))
            return int(often[often < last].max(initial=-1)), last

        (first, last), (outer_first, outer_last) = ends(1), ends(RULES.bracket)
        width = (
            float(np.ptp(grid))
            if np.ptp(grid) > 1e-9 * abs(self.value)
            else abs(self.value) / 8 or 1.0
        )
        padded = np.concatenate([[grid[0] - 2 * width], grid, [grid[-1] + 2 * width]]).tolist()
        self.low, self.high = padded[first + 1], padded[last + 1]
        is_held = first >= 0 and last < len(grid)
        self.bracket = padded[outer_first + 1], padded[outer_last + 1]
        if is_held:
            self.bracket = (
                max(self.bracket[0], self.low - self.half_width),
                min(self.bracket[1], self.high + self.half_width),
            )
        self.density, self.cell = (
            float(np.ptp(chances)) / width,
            float(np.diff(grid).max(initial=0)),
        )
        if is_held and not len(self.atoms):
            if _is_even(chances, first):
                self.low = self._crossing(grid, chances - errors, first)
            if _is_even(chances, last - 1):
                self.high = self._crossing(grid, chances + errors, last - 1)
        falling = np.minimum.accumulate(chances)
        self.value = float(np.clip(np.interp(-self.chance, -falling, grid), self.low, self.high))
        if np.nextafter(self.low, np.inf) >= self.high:
            self.low = self.value = self.high
        near = slice(max(min(first, len(grid) - 1), 0), last + 1)
        self.error = float(errors[near].max())
        scale = self.half_width / (self.error or 1)
        self.stderr, self.bias = (
            scale * float(stderrs[near].max()),
            scale * float(biases[near].max()),
        )
        if not is_held or self.half_width < self._narrowed[0] / 2:
            self._narrowed = (self.half_width, self.error) if is_held else (math.inf, math.inf)
        return is_held
