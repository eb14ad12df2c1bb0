"""Shrinks a failure to a small case, by simplifying the tape that its problem was drawn from.

Hypothesis shrinks in the same way, but only what its own search has found.
"""

from .draw import Draw

#: Runs of choices are taken out or set to zero, the longest first.
_RUNS = (16, 8, 4, 2, 1)


def shrunk(family, draw, fails):
    """Return a problem of the family with a shorter script, if one still `fails`."""
    problem = family(draw)
    tape, seen, has_shrunk = draw.tape[: draw.used], {problem.script()}, True
    while has_shrunk:
        has_shrunk = False
        for length in _RUNS:
            for start in range(0, len(tape), length):
                for filling in ([0.0] * length, []):
                    shorter = [*tape[:start], *filling, *tape[start + length :]]
                    if not any(tape[start : start + length]) and filling:
                        continue
                    candidate = family(Draw(shorter))
                    script = candidate.script()
                    if len(script) < len(problem.script()) and script not in seen:
                        seen.add(script)
                        if fails(candidate):
                            tape, problem, has_shrunk = shorter, candidate, True
    return problem
