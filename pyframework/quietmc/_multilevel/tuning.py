"""The constants that steer a multilevel run. Those of its bias are in `extrapolation`.

"Ablation" names the row of the table in benchmarks/README.md that was measured without the rule.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class MultilevelRules:
    """When to add a level, and which level to sample."""

    # Starting

    #: A level's first batch takes at most one part in this many of a budget, which leaves three
    #: quarters of it after eight levels. It is at least two points for each of 8 scrambles.
    first_one_in: int = 32
    least_first_batch: int = 16
    #: So a smaller budget cannot pay for levels. It is spent at fixed steps, and the result says
    #: so.
    least_budget: int = 512
    #: A path that takes more work than this starts with this share of the batch. A whole one would
    #: cost over twice the building of its program, for a fine level with little variance.
    long_path: float = 1e5
    long_path_share: float = 1 / 4
    #: Under `max_seconds`, each of the first levels may take this share of the next one's time.
    time_a_level: float = 0.4
    #: A new level has few paths and widens the interval, so none is begun past this share of it.
    time_for_levels: float = 0.7
    #: Long steps can reach states that the process never does. A run that meets a NaN starts again
    #: on this many times the steps. It gives up at so many times the stable steps, where it is
    #: plain that the SDE is at fault.
    restart_factor: int = 4
    most_restart_growth: int = 256
    #: A level has blown up if its samples are this many times the usual size. A blow-up soon passes
    #: any such factor, and the sizes of ten levels of a second difference stay within it.
    blow_up: float = 1e3

    # Halving the step

    #: The share of the goal that the bias may take. Work goes as steps over the square of what is
    #: left for the noise, which at order p is least at a share of 1/(1 + 2p): 1/3 at order 1.
    bias_share: float = 0.3
    #: The step is also halved when the bias is probably over this share, and surely over that one.
    #: To be sure of more would take paths on a level that is about to be outgrown.
    #: Ablation: halving on a likely bias.
    likely_share: float = 0.45
    least_sure_share: float = 0.05
    #: A step that is halved on noise doubles the cost for good. Early in a run it is cheap to look
    #: again, so while the finest level's work < early_share * the work left, the bias must be sure
    #: by errors_while_early more standard errors.
    errors_while_early: float = 3
    early_share: float = 1 / 32
    #: Among many payoffs some will seem biased by chance, so it takes this many more for each
    #: factor e in their number.
    errors_a_payoff: float = 0.6
    #: A control's residual shrinks with the step, so a finer level can cost less for one variance.
    #: The step is halved if the last halving saved this factor, as measured on so many paths, and
    #: the work that is left is so many times that of learning again. Ablation: halving for a
    #: control.
    control_saving: float = 2
    well_sampled: int = 4096
    control_repayment: float = 10
    #: The first batch on this many steps takes about a second. With no tolerance the aim is a quick
    #: answer, and the cap is lower.
    most_steps: int = 2**18
    most_steps_without_tolerance: int = 2**12

    # Sampling

    #: A level is given as many paths as a finer one whose spread is this many times its own. Its
    #: paths are the cheaper, so the work is at most doubled.
    spread_ratio: float = 3
    #: With no tolerance, the goal is the half-width that the whole budget should reach. In standard
    #: errors that is Student's 2.4, over the 0.7 that the bias leaves.
    goal_in_errors: float = 3.5
    #: The same factor for planning, rounded down since the bias seldom takes its whole share.
    planned_errors: float = 3
    #: Forecasts take the error of Sobol points to fall no faster than on a jump in two inputs. What
    #: a control leaves is rough in every step, so its error falls as on independent paths.
    fastest_rate: float = 0.75
    fastest_controlled_rate: float = 0.5
    #: A finer level or a control can still cut an early forecast of the work by this factor.
    forecast_error: float = 300
    #: Each step adds a rounding error of a few units in the last place, and they add as a walk.
    round_off: float = 1e-15
    #: Nor is it less than this many times a level's own, which is about its half-width at the best.
    tally_round_offs: float = 2.5
    #: Changes within this many times the round-off need not fall with the step.
    round_off_margin: float = 100
    #: Nor need those under this share of the standard error.
    least_stalled_share: float = 1e-4
    #: Changes may rise before they fall, as where long steps pass over a level. So a run whose
    #: changes have stalled takes up to this many more levels before it says so.
    levels_while_stalled: int = 3


RULES = MultilevelRules()
