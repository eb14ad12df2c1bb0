"""The constants that steer a multilevel run. Those of its bias are in `extrapolation`.

"Ablation" names the row of the table in benchmarks/README.md that was measured without the rule.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class MultilevelRules:
    """When to add a level, and which level to sample."""

    # Starting

    #: A level's first batch takes at most budget / first_one_in paths, which leaves three quarters
    #: of the budget after eight levels.
    first_one_in: int = 32
    #: The least size of a level's first batch, whatever the budget: two points for each of 8
    #: scrambles.
    least_first_batch: int = 16
    #: If budget < least_budget, which is first_one_in * least_first_batch, the run cannot pay for
    #: levels. The budget is spent at fixed steps, and the result says so.
    least_budget: int = 512
    #: A level's paths are long if the work of one path > long_path.
    long_path: float = 1e5
    #: A level with long paths starts with long_path_share * the first batch. A whole batch would
    #: cost over twice the building of its program, for a fine level with little variance.
    long_path_share: float = 1 / 4
    #: In a prepared problem a level's first batch grows while its work <= kept_first_work, which is
    #: about 0.3 ms.
    kept_first_work: float = 3e6
    #: It grows to at most this many paths.
    most_kept_first: int = 2**15
    #: The coarsest steps may cost share_for_steps * the work of the payoffs. The fourth level then
    #: costs about twice its payoffs, and its change is the smaller for it.
    share_for_steps: float = 1 / 4
    #: That holds up to this many steps, which is as many as Sobol points lay out.
    most_free_steps: int = 128
    #: Under `max_seconds`, each of the first levels may take time_a_level * the time allowed to the
    #: next finer level.
    time_a_level: float = 0.4
    #: No level is begun once the elapsed time > time_for_levels * max_seconds, since a new level
    #: has few paths and widens the interval.
    time_for_levels: float = 0.7
    #: A run that meets a NaN starts again on restart_factor * its steps, since long steps can reach
    #: states that the process never does.
    restart_factor: int = 4
    #: A run stops restarting once its coarsest steps >= most_restart_growth * the stable steps. It
    #: is then plain that the SDE is at fault.
    most_restart_growth: int = 256
    #: A level has blown up if the size of its samples > blow_up * the usual size. A blow-up soon
    #: passes any such factor, and the sizes of ten levels of a second difference stay within it.
    blow_up: float = 1e3

    # Halving the step

    #: The step is halved if the sure bias > bias_share * goal. The sure bias is what is left after
    #: allowing for noise. Work goes as steps over the square of the goal that is left for the
    #: noise, which at order p is least at a share of 1/(1 + 2p): 1/3 at order 1.
    bias_share: float = 0.3
    #: The step is also halved on a likely bias: if the estimated bias > likely_share * goal, and
    #: the sure bias passes `least_sure_share`.
    #: Ablation: halving on a likely bias.
    likely_share: float = 0.45
    #: A likely bias halves the step only if the sure bias > least_sure_share * goal. To be sure of
    #: more would take paths on a level that is about to be outgrown.
    least_sure_share: float = 0.05
    #: Early in a run (see `early_share`), the sure bias is lowered by errors_while_early more
    #: standard errors. A step that is halved on noise doubles the cost for good, and early in a run
    #: it is cheap to look again.
    errors_while_early: float = 3
    #: A run is early while the finest level's work < early_share * the work left.
    early_share: float = 1 / 32
    #: The sure bias is lowered by errors_a_payoff * log(number of payoffs) standard errors, since
    #: among many payoffs some will seem biased by chance.
    errors_a_payoff: float = 0.6
    #: With a control, the step is halved if the finest level's work to the goal < that of the level
    #: below / control_saving. A control's residual shrinks with the step, so a finer level can cost
    #: less for the same variance.
    #: Ablation: halving for a control.
    control_saving: float = 2
    #: The step is halved for a control only if the finest level's paths >= well_sampled.
    well_sampled: int = 4096
    #: The step is halved for a control only if the work left > control_repayment * the work of
    #: learning the control again.
    control_repayment: float = 10
    #: With a tolerance, a level is added only while the finest level's steps < most_steps. A first
    #: batch on that many steps takes about a second.
    most_steps: int = 2**18
    #: With no tolerance, a level is added only while the finest level's
    #: steps < most_steps_without_tolerance. This cap is lower, as the aim is then a quick answer.
    most_steps_without_tolerance: int = 2**12

    # Sampling

    #: A level is given as many paths as a finer one if the finer one's spread > spread_ratio * its
    #: own. Its paths are the cheaper, so the work is at most doubled.
    spread_ratio: float = 3
    #: With no tolerance, goal = goal_in_errors * the standard error that the whole budget should
    #: reach. The factor is Student's 2.4, over the 0.7 of the goal that the bias leaves.
    goal_in_errors: float = 3.5
    #: Sampling is planned so that planned_errors * the standard error <= goal. It is
    #: `goal_in_errors` rounded down, since the bias seldom takes its whole share.
    planned_errors: float = 3
    #: Forecasts take a level's error to fall no faster than paths ** -fastest_rate, the rate of
    #: Sobol points on a jump in two inputs.
    fastest_rate: float = 0.75
    #: With a control, forecasts take a level's error to fall no faster than
    #: paths ** -fastest_controlled_rate, as on independent paths. What a control leaves is rough in
    #: every step.
    fastest_controlled_rate: float = 0.5
    #: The work left is taken to be at least its forecast / forecast_error, since a finer level or a
    #: control can still cut an early forecast by that factor.
    forecast_error: float = 300
    #: The estimate's round-off is at least round_off * sqrt(steps) * the payoff's size. Each step
    #: adds a rounding error of a few units in the last place, and they add as a random walk.
    round_off: float = 1e-15
    #: The estimate's round-off is at least tally_round_offs * that of the base level's tally. The
    #: product is about that level's half-width at the best.
    tally_round_offs: float = 2.5
    #: A run has stalled only if bias > round_off_margin * the round-off. Smaller changes need not
    #: fall with the step.
    round_off_margin: float = 100
    #: A run has stalled only if bias > least_stalled_share * the standard error. Smaller changes
    #: need not fall with the step.
    least_stalled_share: float = 1e-4
    #: A run whose changes have stalled takes up to levels_while_stalled more levels before it says
    #: so. Changes may rise before they fall, as where long steps pass over a level.
    levels_while_stalled: int = 3


RULES = MultilevelRules()
