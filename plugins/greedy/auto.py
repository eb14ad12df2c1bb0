"""The default for families: Sobol points for both samples, sized to the tolerance.

A query's error has two parts. The offline one comes from the snapshots' means, and falls with the
reference sample. The online one comes from what the snapshots leave of the query, and falls with
the online sample. Both are estimated at fresh parameters, and the one that is too large is reduced.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Budget,
    Family,
    Floats,
    Phase,
    QuadratureWeights,
    Reduction,
    Run,
    SnapshotFactorisation,
    weighting_centre,
)
from quietmc.kit._internal import Assessment, Estimator, Move, Planner, refine
from quietmc.plugins.greedy.pivoting import ROUND_OFF, pivots


@dataclass(frozen=True)
class Sizes:
    """The constants that size the samples. Points are counted for each scramble."""

    scrambles: int = 8
    least_points: int = 16
    #: The cap on the online sample. At the cap a query takes half a million evaluations, and has
    #: lost most of its advantage.
    most_points: int = 2**16
    #: The fewest evaluations for each output. The smallest table for choosing snapshots is 16 by
    #: 128, and may take a quarter of the budget.
    least_budget: int = 8192
    #: `evaluations // reserve_one_in` are reserved for the host's look at the tails.
    reserve_one_in: int = 16
    #: The cap on the evaluations reserved for the host's look at the tails.
    most_reserved: int = 4096
    #: With a budget and no tolerance, the goal is `rtol_with_budget * typical value`. It is out of
    #: reach, so the budget is used up.
    rtol_with_budget: float = 1e-7
    #: With neither a budget nor a tolerance, the goal is `rtol_by_default * typical value`, which
    #: is soon met.
    rtol_by_default: float = 1e-4
    #: No round starts after `share_of_time * max_seconds`, as each about doubles the work.
    share_of_time: float = 0.5
    #: A round still running at `time_for_rounds * max_seconds` is dropped, which leaves time for
    #: the weights.
    time_for_rounds: float = 0.9

    #: Choosing snapshots, and then the first reference sample, each take at most
    #: `evaluations left / phase_one_in`. The rest goes where the errors show that it is needed.
    phase_one_in: int = 4
    #: The work of storing a value and applying the weights to it.
    work_a_value: float = 30

    # Choosing snapshots

    #: The table for choosing snapshots has `aspect` samples for each trial parameter, so that its
    #: pivots follow the family and not the sample.
    aspect: int = 4
    #: The trial parameters in the pilot, which tells whether the mean is many times the spread.
    pilot_trials: int = 4
    #: The samples for each trial parameter in the pilot.
    pilot_samples: int = 32
    #: The fewest trial parameters. At most half of the trial parameters become snapshots.
    least_trials: int = 16
    #: The most trial parameters for a native function.
    most_trials: int = 128
    #: The most trial parameters for a callback.
    most_callback_trials: int = 64
    #: The cap on snapshots, as each costs a whole reference sample. The smallest online sample can
    #: use only 16.
    most_snapshots: int = 48
    #: Choosing stops when `error on the smallest online sample < tolerance / snapshot_margin`. The
    #: margin leaves room for Student's factor, and for queries that are worse than any trial.
    snapshot_margin: float = 20
    #: An online sample uses at most `samples // points_a_snapshot` snapshots, counting all its
    #: scrambles. With more, the weights turn wild.
    points_a_snapshot: int = 8
    #: The weights are wild if a check's `offline error > max_weight_amplification * spread`, for
    #: the largest spread of a snapshot's mean over the scrambles.
    max_weight_amplification: float = 3
    #: The later snapshots are dropped if, at the checks,
    #: `thinning_gain * error without them < error with them`. Noise seldom gains that much.
    thinning_gain: float = 2

    # Sizing the samples

    #: The reference sample starts at `reference_ratio` times the online one. With no tolerance, the
    #: online one grows only if `reference_ratio * online points <= reference points`, so that a
    #: query stays cheap.
    reference_ratio: int = 16
    #: The offline goal is `half-width <= offline_share * tolerance`. It is tighter than the online
    #: goal, as the reference sample is paid for once.
    offline_share: float = 0.35
    #: The online goal is `half-width <= online_share * tolerance`. The two shares and the floor add
    #: in squares to 0.8, which leaves room for the noise in the estimated errors.
    online_share: float = 0.6
    #: The share of the checks that must meet the offline goal: nearly all.
    offline_quantile: float = 0.95
    #: The share of the checks that must meet the online goal. Most is enough, as a query that
    #: misses is retried on a larger sample.
    online_quantile: float = 0.8
    #: Each sample for a retry is `retry_growth` times the last. The online sample also grows by
    #: this factor at once if `online half-width > retry_growth * tolerance`.
    retry_growth: int = 4
    #: With no budget to use up, a run may give up once `evaluations spent > cap / patience`.
    patience: int = 100
    #: A run that may give up does so if `spent * half-width / tolerance > out_of_reach * cap`. The
    #: left side is the evaluations needed even if the error fell as 1/n.
    out_of_reach: float = 2
    #: The floor on a query's error is `floor * root mean square error of the checks`. A query's
    #: sample may miss where that query varies, and so show too small an error.
    #: Ablation: floor on a query's error.
    floor: float = 0.6
    #: The error that sets the floor is at least `offline_in_floor * offline error`, as the checks
    #: show no online error where the snapshots span every outcome that was met. This widens other
    #: queries by 2%.
    offline_in_floor: float = 1 / 3
    #: A check's error is at least `jump_floor * height of a jump / samples`. Multiplied by `floor`,
    #: that allows each query about one sample on the wrong side of the jump.
    jump_floor: float = 2
    #: The number of checks that are validated, with two corners of the box, once on a large sample.
    #: A check shows no error on a sample that never meets what sets it apart.
    validated: int = 30
    #: The most points in the validation sample.
    validating_points: int = 512
    #: For a callback, `validated` and `validating_points` are divided by `callback_one_in`.
    callback_one_in: int = 4
    #: An error on the validation sample is carried to a smaller online sample as
    #: `error * (validation size / online size) ** least_rate`, which usually understates it.
    least_rate: float = 0.6
    #: An error on the validation sample is carried to a larger online sample as
    #: `error * (validation size / online size) ** most_rate`, which usually understates it.
    most_rate: float = 1.25
    #: The online estimate's miss counts as an error too, by the amount
    #: `abs(online estimate - validated value) - sure_errors * error of the validated value`.
    sure_errors: float = 3
    #: The online sample hides an error if
    #: `error implied by validation > hidden_error_ratio * error shown`.
    hidden_error_ratio: float = 3


SIZES = Sizes()
#: No sample can take the error below this share of a typical value.
_FINEST = 1e-14


@dataclass(frozen=True)
class Auto(Planner):
    """A deep basis on scrambled Sobol points, checked on fresh parameters.

    Parameters
    ----------
    smoothing : bool, default True
        Whether it is given the family with one direction of the noise integrated out, where that
        can be done exactly.
    """

    name = "auto"

    smoothing: bool = True

    def _allows(self, phase: Phase) -> bool:
        return self.smoothing or phase is not Phase.CONDITION

    def parametric(self, family: Family, run: Run) -> Reduction:
        """Choose snapshots, and then grow whichever sample holds the error up."""
        return _Builder(family, run).build()


class _Errors(NamedTuple):
    """The errors at the check parameters."""

    #: The half-width of each part over the tolerance, at its quantile.
    offline: float
    online: float
    #: Whether the online part alone misses the tolerance anywhere.
    any_missed: bool
    #: The root mean square error that sets the floor.
    typical: float
    #: Whether the weights magnify the snapshots' errors, as on a sample too small to tell them
    #: apart.
    is_wild: bool


class _Validation(NamedTuple):
    """Some parameters' values on a large sample, with the snapshots' on the same."""

    large: SnapshotFactorisation
    values: Floats


class _Builder(Estimator):
    """Its two outputs are the offline and the online error, each over the tolerance."""

    def __init__(self, family: Family, run: Run) -> None:
        self.run, self._limits = run, _limits(family, run)
        most = SIZES.most_trials if family.sampler.program.native else SIZES.most_callback_trials
        height = 2 ** math.floor(
            math.log2(self._limits.left / SIZES.phase_one_in / SIZES.aspect) / 2
        )
        height = int(np.clip(height, SIZES.least_trials, most))
        trial = family.box.random(run, height, even=True)
        samples = run.stream().sobol(
            max(SIZES.aspect * height // SIZES.scrambles, SIZES.least_points), SIZES.scrambles
        )
        self._online_jump = family.jump(run)
        self._offline_jump = self._online_jump or family.jump(run, moving=False)
        self._validation: _Validation | None = None
        if family.tails:
            pilot = family.values(
                run, trial[:, : SIZES.pilot_trials], run.stream().take(SIZES.pilot_samples)
            )
            family = family.tail_weighted(float(weighting_centre(pilot.mean(), pilot.std())))
        self.family, self._checks = family, family.box.random(run, height // 2, even=True)
        # The far corners of the box are where an outcome is rarest.
        self._corners = np.column_stack([family.box.low, family.box.high])
        table = family.values(run, trial, samples)
        self._typical = float(np.abs(table.mean(axis=1)).mean())
        self._snapshots = trial[
            :, self._choose(table, trial, min(SIZES.most_snapshots, height // 2))
        ]
        self._stream, self._reference_points, self._online_points = run.stream(), 0, 0
        self._online: SnapshotFactorisation
        #: Each snapshot's mean on each scramble of the reference sample.
        self._means = np.zeros((self._snapshots.shape[1], SIZES.scrambles))

    def build(self) -> Reduction:
        self._grow_reference(self._first_reference_points())
        self._grow_online(SIZES.least_points)
        self._validate()
        refine(self)
        errors = self._errors
        return self._reduction(errors if max(errors[:2]) <= 1 else self._thinned())

    def assess(self) -> Assessment:
        self._errors = self._estimate()
        return Assessment.of_error(np.ones(2), np.array(self._errors[:2]))

    def _tolerance(self, now: Assessment) -> Floats:
        return np.array([SIZES.offline_share, SIZES.online_share])

    def _record(self, now: Assessment) -> None:
        return None

    def _thinned(self) -> _Errors:
        """Keep only the first snapshots if the checks then have far less error, and return it.

        A later one adds little, and a sample that cannot tell it from the others magnifies the
        errors of their means. With only the first, the weights are those of one control variate.
        """
        used = min(len(self._means), self._online.samples.count // SIZES.points_a_snapshot)

        def error(count: int) -> float:
            means = self._snapshot_means(self._online)
            weights = self._online.leading(count).rule(*(part[:count] for part in means))
            return float(np.linalg.norm(weights.apply(self._check_values)[1:3]))

        counts = {math.ceil(used / math.sqrt(2) ** k) for k in range(2 * used.bit_length() + 1)}
        errors = {count: error(count) for count in sorted(counts)}
        count = min(errors, key=errors.__getitem__)
        if not SIZES.thinning_gain * errors[count] < errors[used]:
            return self._estimate()
        self._snapshots, self._means = self._snapshots[:, :count], self._means[:count]
        self._online = self._online.leading(count)
        if self._validation:
            self._validation = self._validation._replace(
                large=self._validation.large.leading(count)
            )
        return self._estimate()

    def _validate(self) -> None:
        """Take a few checks on a large sample, which meets outcomes that a small one misses."""
        share = 1 if self.family.sampler.program.native else SIZES.callback_one_in
        checks = np.column_stack([self._corners, self._checks[:, : SIZES.validated // share]])
        rows = SIZES.scrambles * (len(self._means) + checks.shape[1])
        most = SIZES.validating_points // share
        points = min(
            most, 1 << int(self._limits.left / SIZES.phase_one_in / rows).bit_length() >> 1
        )
        if points > self._online_points and len(self.family.sampler.stages) == 1:
            with self.run.limits.attempt(SIZES.share_of_time):
                large = self._factorised(points)
                values = self.family.values(self.run, checks, large.samples)
                self._validation = _Validation(large, values)

    def _hidden_error(self) -> float:
        """Return the largest error that the online sample has and does not show.

        One that it shows needs no allowance, as a query near there shows it too.
        """
        # Where the sample never meets what sets a snapshot apart, no weights give that one's mean.
        centres, errors = self._snapshot_means(self._online)
        unmatched = np.abs(self._online.unmatched(centres))
        hidden = (unmatched - SIZES.sure_errors * np.linalg.norm(errors, axis=1)).max(initial=0)
        if self._validation is None:
            return float(hidden)
        large, large_values = self._validation
        truths, _, errors, spreads = self._weights(large).apply(large_values)
        # An error past that of a plain mean comes from wild weights on this one sample, and says
        # nothing of another.
        noise = np.minimum(errors, spreads / math.sqrt(large.samples.count))
        values = np.vstack([self._corner_values, self._check_values])[: len(truths)]
        estimates, _, shown, _ = self._weights(self._online).apply(values)
        ratio = large.samples.count / self._online.samples.count
        if ratio > 1:
            misses = np.abs(estimates - truths) - SIZES.sure_errors * errors
            implied = np.maximum(noise * ratio**SIZES.least_rate, misses)
        else:
            implied = noise * ratio**SIZES.most_rate
        return float(implied.max(initial=hidden, where=implied > SIZES.hidden_error_ratio * shown))

    def _estimate(self) -> _Errors:
        value, offline, online, _ = self._weights(self._online).apply(self._check_values)
        is_wild = offline.max() > SIZES.max_weight_amplification * self._means.std(axis=1).max(
            initial=0
        )
        # Across a jump all the scrambles of either sample can agree, and show no error at all.
        floor = SIZES.jump_floor / SIZES.scrambles
        least_offline = floor * self._offline_jump / self._reference_points
        least_online = floor * self._online_jump / self._online_points
        offline = np.maximum(offline, least_offline)
        online = np.maximum(online, max(least_online, self._hidden_error()))
        typical = math.sqrt(
            max(np.mean(online**2), np.mean((SIZES.offline_in_floor * offline) ** 2))
        )
        dof, tolerance = SIZES.scrambles - 1, self._allowed(value)
        offline_width, online_width = (
            Assessment.of_noise(value, stderr, dof, self.run.confidence).half_width
            for stderr in (offline, online)
        )
        room = np.maximum(tolerance - (self.family.bias or 0), tolerance / 2) + 1e-300
        self.run.report(
            samples=self._online_points * SIZES.scrambles,
            reference_samples=self._reference_points * SIZES.scrambles,
            half_width=float(np.hypot(offline_width, online_width).max()),
            value=float(value[0]),
        )
        return _Errors(
            float(np.quantile(offline_width / room, SIZES.offline_quantile)),
            float(np.quantile(online_width / room, SIZES.online_quantile)),
            bool(np.any(online_width > room)),
            max(typical, least_offline),
            bool(is_wild),
        )

    def _is_out_of_reach(self, errors: _Errors) -> bool:
        spent, cap = self._limits.spent, self._limits.total
        return (
            self.run.has_tolerance
            and self.run.budget is None
            and spent > cap / SIZES.patience
            and spent * max(errors.offline, errors.online) > SIZES.out_of_reach * cap
        )

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        """Yield the ways to grow the sample that holds the error up."""
        errors, points = self._errors, self._online_points
        if self._is_out_of_reach(errors):
            return
        is_wild = errors.is_wild and errors.offline > SIZES.offline_share
        online_is_short = errors.online > SIZES.online_share or is_wild
        online_may_grow = (
            self.run.has_tolerance or SIZES.reference_ratio * points <= self._reference_points
        )
        if (
            online_is_short
            and online_may_grow
            and (errors.online > errors.offline or is_wild)
            and points < SIZES.most_points
        ):
            rows = len(self._means) + self._checks.shape[1] + self._corners.shape[1]
            for factor in (SIZES.retry_growth, 2) if errors.online > SIZES.retry_growth else (2,):
                if self._limits.affords(factor * points * SIZES.scrambles * rows):
                    grow = functools.partial(self._grow_online, factor * points)
                    yield Move(grow, latest_end=SIZES.time_for_rounds)
        # A larger reference sample also makes room for a larger online one.
        is_wanted = errors.offline > SIZES.offline_share or (
            online_is_short and not online_may_grow
        )
        added = self._reference_points * self._means.size
        if is_wanted and added and self._limits.affords(added):
            grow = functools.partial(self._grow_reference, 2 * self._reference_points)
            yield Move(grow, latest_end=SIZES.time_for_rounds)

    def _reduction(self, errors: _Errors) -> Reduction:
        run, weights = self.run, [self._weights(self._online)]
        if run.has_tolerance:
            if (excess := math.hypot(errors.offline, errors.online)) > 1:
                is_too_fine = run.tolerance(np.array(self._typical)) < _FINEST * self._typical
                way_out = (
                    f"It would take a budget of up to {run.evaluations * excess**2:.1e}. Give atol "
                    "if values are near zero."
                )
                run.warn(
                    f"The tolerance was not met over the box: after {run.evaluations:,} "
                    f"evaluations the half-widths are about {excess:.2g} times it. "
                    + ("It is below the round-off of double precision." if is_too_fine else way_out)
                )
            with run.limits.attempt(SIZES.time_for_rounds):
                weights += self._weights_for_retries(errors)
        reference = self._stream.sobol(self._reference_points, SIZES.scrambles).detached()
        return Reduction(
            self.family.sampler,
            self._snapshots,
            dataclasses.replace(reference, first_block=0),
            weights,
            max(SIZES.floor * errors.typical, self.family.rounding * self._typical),
        )

    def _weights_for_retries(self, errors: _Errors) -> Iterator[QuadratureWeights]:
        """Yield weights on larger samples, for the queries that miss the tolerance."""
        sizes = [SIZES.retry_growth * self._online_points]
        if errors.any_missed and SIZES.retry_growth * sizes[0] <= self._reference_points:
            sizes.append(SIZES.retry_growth * sizes[0])
        for points in sizes:
            if self._limits.affords(points * SIZES.scrambles * len(self._means)):
                yield self._weights(self._factorised(points))

    def _choose(self, table: Floats, trial: Floats, most: int) -> list[int]:
        """Return the snapshots, down to where the least sample would meet the tolerance."""
        root, order = math.sqrt(table.shape[1]), list[int]()
        tightest = float(self._allowed(table.mean(axis=1)).min())
        enough = tightest * math.sqrt(SIZES.scrambles * SIZES.least_points) / SIZES.snapshot_margin
        ranked_trials = pivots(
            table - table.mean(axis=1, keepdims=True), ROUND_OFF * root * np.abs(table).max()
        )
        for number, norm in itertools.islice(ranked_trials, most):
            if order and norm / root < enough:
                break
            order.append(number)
            point = dict(zip(self.family.box.names, trial[:, number].tolist(), strict=True))
            self.run.report(
                size=len(order), parameters=point, beta=norm / root, samples=table.shape[1]
            )
        return order

    def _allowed(self, values: Floats) -> Floats:
        if self.run.has_tolerance:
            return np.maximum(self.run.tolerance(values), _FINEST * self._typical)
        rtol = SIZES.rtol_with_budget if self.run.budget else SIZES.rtol_by_default
        return np.full(len(values), rtol * self._typical + 1e-300)

    def _first_reference_points(self) -> int:
        """Return a power of two that takes at most a phase's share of the evaluations."""
        affordable = int(self._limits.left) // (SIZES.phase_one_in * self._means.size + 1)
        points = max(1 << affordable.bit_length() >> 1, 2 * SIZES.least_points)
        return min(points, SIZES.reference_ratio * SIZES.least_points)

    def _grow_reference(self, points: int) -> bool:
        more = points - self._reference_points
        if self._means.size:
            samples = self._stream.sobol(more, SIZES.scrambles, first=self._reference_points)
            fresh = self.family.sampler.means(self._snapshots, samples)
            self._means += (fresh - self._means) * (more / points)
            self.run.spend(more * self._means.size)
        self._reference_points = points
        return True

    def _grow_online(self, points: int) -> bool:
        online = self._factorised(points)
        checks = np.column_stack([self._corners, self._checks])
        values = self.family.values(self.run, checks, online.samples)
        self._corner_values, self._check_values = np.split(values, [self._corners.shape[1]])
        self._online_points, self._online = points, online
        return True

    def _factorised(self, points: int) -> SnapshotFactorisation:
        count = points * SIZES.scrambles
        snapshots = self._snapshots[:, : count // SIZES.points_a_snapshot]
        self.run.spend(snapshots.shape[1] * count)
        samples = self.run.stream().sobol(points, SIZES.scrambles)
        return SnapshotFactorisation(self.family.sampler, snapshots, samples)

    def _weights(self, online: SnapshotFactorisation) -> QuadratureWeights:
        return online.rule(*self._snapshot_means(online))

    def _snapshot_means(self, online: SnapshotFactorisation) -> tuple[Floats, Floats]:
        """Return the means of the snapshots that a sample uses, and a root of their covariance."""
        means = self._means[: online.samples.count // SIZES.points_a_snapshot]
        centres = means.mean(axis=1)
        spread = math.sqrt(SIZES.scrambles * (SIZES.scrambles - 1))
        return centres, (means - centres[:, np.newaxis]) / spread


def _limits(family: Family, run: Run) -> Budget:
    """Return the caps on building this output's model."""
    allowed = run.affordable(family.sampler.program.cost + SIZES.work_a_value)
    if run.budget is not None and allowed < SIZES.least_budget:
        raise InputError(
            f"budget must leave {SIZES.least_budget:,} evaluations for each output of a family, "
            f"and leaves {allowed:,}. For a few values, use qm.integrate."
        )
    allowed -= min(allowed // SIZES.reserve_one_in, SIZES.most_reserved)
    if run.budget is None:
        # However expensive f is, a model needs room for a few rounds.
        allowed = max(allowed, SIZES.phase_one_in * SIZES.least_budget)
    if run.limits.in_time < SIZES.least_budget:
        raise InputError(
            f"max_seconds must leave time for {SIZES.least_budget:,} evaluations for each output "
            f"of a family, and leaves it for about {run.limits.in_time:,.0f}. Raise it, or for a "
            "few values use qm.integrate."
        )
    return run.limits.within(
        run.evaluations + int(min(allowed, run.limits.in_time)), SIZES.share_of_time
    )
