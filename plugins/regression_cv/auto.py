"""The default algorithm for diffusions."""

import math
from dataclasses import dataclass

from quietmc import Estimate
from quietmc.kit import Algorithm, Expectation, Run
from quietmc.plugins.regression_cv.hermite import Hermite

_PILOT_PATHS = 2048


@dataclass(frozen=True)
class Auto(Algorithm):
    """Learn a Hermite control variate, and keep it only if it saves time."""

    name = "auto"

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Compare variance times cost on pilot paths, with the control and without."""
        chain = problem.chain("euler", steps=64)
        learnable = all(x.detail == "normal" for x in chain.noise) and len(chain.increments) <= 4
        if not learnable or len(chain.state) > 6 or (run.budget or math.inf) < 4 * _PILOT_PATHS:
            return problem.estimate(run, chain, control="none")
        hermite = Hermite(order=3 if len(chain.noise) == 1 else 2, training_paths=_PILOT_PATHS)
        _, controls = hermite.learn(problem, chain, run)
        controlled = problem.program(chain, controls)
        pilot = controlled.moments(run.stream().take(_PILOT_PATHS))
        run.spend(_PILOT_PATHS)
        slowdown = math.sqrt(controlled.cost / problem.program(chain).cost)
        if (pilot.sd[: len(controls)] * slowdown < pilot.sd[len(controls) :]).all():
            return problem.estimate(run, chain, controls, control="hermite")
        return problem.estimate(run, chain, control="none")
