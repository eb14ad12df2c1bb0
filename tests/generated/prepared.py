"""Other families' means, from a problem that was prepared at values up to 30% away."""

import dataclasses

from .source import Source, qm, spelled

_FARTHEST, _MOST_VARIED = 0.3, 4
#: The start values and the numbers among the parameters, with those that are zero last.
_NUMBERS = (
    "sorted(((name, x) for name, x in {**sde.x0, **sde.parameters}.items() if np.isscalar(x)), "
    "key=lambda pair: pair[1] == 0)"
)


def of(*families):
    """Return the family that takes its problems from some others."""

    def family(draw):
        while spelled((problem := draw.one_of(*families)(draw)).call.func) != "qm.expect":
            pass
        stated, skipped = problem.call, draw.count(0, 3)
        factors = [
            draw.even(1 - _FARTHEST, 1 + _FARTHEST) for _ in range(draw.count(1, _MOST_VARIED))
        ]
        setup = {
            "true": Source(f"dict((4 * {_NUMBERS})[{skipped}:{skipped + len(factors)}])"),
            "first": Source(
                f"{{name: true[name] / k for name, k in zip(true, {spelled(factors)})}}"
            ),
        }

        def call(**options):
            price = qm.prepare(*stated.args, Source("first"), **stated.keywords, **options)
            return price(Source("true"))

        return dataclasses.replace(problem, call=call, setup=problem.setup | setup)

    return family
