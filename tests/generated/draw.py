"""The random choices that make a problem."""

import math

import numpy as np

#: More choices than any problem makes.
_TAPE_LENGTH = 4096


class Draw:
    """Choices that are read from a tape of numbers in [0, 1).

    A zero always gives the simplest choice, and so does a tape that has run out. That is what lets
    a problem shrink. Half of all tapes give zeros, ones and round numbers, as people type them, and
    the others give four or five digits.
    """

    def __init__(self, tape):
        self.tape, self.used = tape, 0
        self.is_round = not self.chance(0.5)

    @classmethod
    def seeded(cls, seed):
        return cls(np.random.default_rng(seed).random(_TAPE_LENGTH).tolist())

    def _next(self):
        self.used += 1
        return self.tape[self.used - 1] if self.used <= len(self.tape) else 0.0

    def chance(self, share):
        return self._next() > 1 - share

    def one_of(self, *options):
        return options[int(self._next() * len(options))]

    def count(self, low, high):
        """Return a whole number, with both ends included."""
        return self.one_of(*range(low, high + 1))

    def shuffled(self, items):
        left = list(items)
        return [left.pop(self.count(0, len(left) - 1)) for _ in range(len(left))]

    def even(self, low, high):
        if not self.is_round:
            digits = 4 - math.floor(math.log10(high - low))
            return round(float(low + self._next() * (high - low)), digits)
        digits = -math.floor(math.log10((high - low) / 2))
        multiples = range(math.ceil(low * 10**digits), math.floor(high * 10**digits) + 1)
        return self._roundish([round(k * 10.0**-digits, digits) for k in multiples])

    def in_logs(self, low, high):
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        series = [float(f"{digit}e{decade}") for decade in decades for digit in (1, 2, 3, 5)]
        if not self.is_round:
            return float(f"{low * (high / low) ** self._next():.4g}")
        inside = [number for number in series if low <= number <= high]
        return self._roundish(inside) if len(inside) > 1 else self.even(low, high)

    def _roundish(self, numbers):
        """Return one of some numbers: the roundest a third of the time, and otherwise any."""
        ranked = sorted(numbers, key=_awkwardness)
        return self.one_of(*ranked[:1] * (len(ranked) // 2), *ranked)


def _awkwardness(number):
    digits = f"{abs(number):.10e}".split("e")[0].replace(".", "").rstrip("0")
    return len(digits), digits != "1", abs(math.log10(abs(number) or 1)), number < 0
