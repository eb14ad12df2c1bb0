"""The two stable ways to learn a control on Gaussian increments."""

import functools
import math

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Chain,
    Control,
    Design,
    Expr,
    Features,
    Floats,
    Induction,
    Lattice,
    Method,
    Process,
    Run,
    Samples,
    fn,
    martingale_steps,
    substitute,
    variable,
)

#: By the number of states, the nodes along the one that matters most, and along the others.
_NODES = {1: (160, 0), 2: (56, 16), 3: (24, 10)}
#: By the number of motions, the order of the expansion and the nodes of the rule.
_RULES = {1: (4, 9), 2: (4, 7), 3: (2, 3)}
_TRAINING_PATHS = 8192
#: Keeps a martingale that few training paths see from taking a wild coefficient.
_RIDGE = 1e-6


def on_grid(process: Process, run: Run) -> Method:
    """Return the method that finds value functions backward on a grid, for each step size."""
    states, (order, nodes) = len(process.state), _RULES[len(process.noise)]
    most, fewer = _NODES[states]

    @functools.cache
    def lattice() -> Lattice:
        chain = Chain(process, 32)
        paths = chain.paths(run, min(1024, (run.budget or 10**9) // 16))
        payoffs = chain.final(chain.payoffs).values(run.given(list(paths[-1])))
        leader = _leader(paths[-1], payoffs[0])
        counts = [most if k == leader else fewer for k in range(states)]
        return Lattice(np.hstack(list(paths[::4])), chain.bounds, counts)

    def learn(chain: Chain) -> Control:
        changes, holdings, size = [], [], 0
        needed = run.evaluations + len(chain.payoffs) * reads + 2048
        if needed > (run.budget or needed):
            raise InputError(
                f"budget must be at least {needed:,} to learn on a grid, whose points count as "
                f"paths, got {run.budget:,}. Raise it, or use control='auto'."
            )
        for payoff in chain.payoffs:
            induction = Induction(chain, lattice(), order, nodes)
            induction.solve(run, payoff)
            change, held = induction.martingale()
            changes.append(change)
            holdings += held
            size += induction.size
        return Control.of(
            process, run, changes, holdings, kind="grid", size=size, states=lattice().points
        )

    reads = most * fewer ** (states - 1) * nodes ** len(process.noise)
    work = len(process.payoffs) * (2e6 + 250 * states * reads)
    return Method(
        process,
        sobol=True,
        learn=learn,
        learning_work=lambda steps: work * steps,
        learning_paths=len(process.payoffs) * reads + 2048,
    )


def _leader(ends: Floats, payoffs: Floats) -> int:
    """Return the state along which the payoff changes most smoothly from path to path."""
    return int(
        np.argmin(
            [np.abs(np.diff(payoffs[np.argsort(x)])).sum() if np.ptp(x) else np.inf for x in ends]
        )
    )


def on_paths(process: Process, run: Run) -> Method:
    """Return the method that regresses the payoffs on martingales, once for all step sizes."""
    paths = min(_TRAINING_PATHS, (run.budget or 10**9) // 8)

    @functools.cache
    def learned() -> Control:
        chain, samples = Chain(process, 32), run.stream().take(paths)
        pilot = chain.paths(run, paths // 2)
        ends, finals = pilot[-1], chain.final(chain.payoffs).values(run.given(list(pilot[-1])))
        families = [martingale_steps(chain, pilot, own) for own in finals]
        payoffs = chain.program(chain.payoffs).values(samples)
        run.spend(paths)
        changes = [
            fn.dot(_fitted(chain, run, steps, own, samples), steps)
            for steps, own in zip(families, payoffs, strict=True)
        ]
        holdings = [
            (up - down) / 2
            for change in changes
            for z in process.noise
            for up, down in [
                [
                    substitute(
                        [change], {process.dt: 1, **dict.fromkeys(process.noise, 0), z: sign}
                    )[0]
                    for sign in (1, -1)
                ]
            ]
        ]
        return Control.of(
            process,
            run,
            changes,
            holdings,
            kind="regression",
            size=sum(map(len, families)),
            states=ends,
        )

    work = len(process.payoffs) * (1e8 + paths * 32 * 40 * (10 + len(process.state))) + 5e6 * len(
        process.noise
    ) * len(process.state)
    return Method(
        process,
        sobol=True,
        learn=lambda _: learned(),
        learning_work=lambda _: work,
        learning_paths=2 * paths,
    )


def _fitted(
    chain: Chain, run: Run, steps: list[Expr], payoffs: Floats, samples: Samples
) -> list[float]:
    """Return the ridge regression of the payoff on the sums of the steps."""
    totals = [variable("martingale") for _ in steps]
    carry = dict(zip(totals, map(Expr.__add__, totals, chain.timed(steps)), strict=True))
    sums = chain.program(totals, carry).values(samples)
    penalties = np.diag(math.sqrt(_RIDGE) * np.hypot.reduce(sums, axis=1))
    design = Design(run, Features(totals), totals, np.hstack([sums, penalties]))
    target = np.append(payoffs - payoffs.mean(), np.zeros(len(steps)))
    return list(design.fit(target[np.newaxis]).coefficients[0, 0].tolist())
