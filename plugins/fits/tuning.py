"""The constants that steer the fit, and its race against plain Sobol points.

They set the cost of a run, and not its interval: that always comes from fresh Sobol points.
"Ablation" names the row of the table in benchmarks/README.md that was measured without the rule.
"""

from dataclasses import dataclass

from quietmc.kit import DEFAULT_WORK


@dataclass(frozen=True)
class FitRules:
    """How the adaptive least squares grows, and when it stops."""

    #: On Christoffel samples, the fit's error is then about √(1 + 1/3) times the best possible.
    samples_a_function: int = 4
    #: A stage's work goes as the square or the cube of the size, so at this growth all the stages
    #: before it add up to 1.4 times it or less. A small basis grows faster, as each stage has a
    #: fixed overhead.
    growth: float = 0.3
    early_growth: float = 0.6
    early_size: int = 64
    least_added: int = 4
    #: Where evaluations are cheap and not counted, a stage adds at least this many. Its sums
    #: then take about as long as building its programs.
    least_added_when_free: int = 48
    #: A stage that could add under one part in this many of the samples is not worth a refit.
    least_one_in: int = 20
    #: Past this many functions, conjugate gradients are quicker than the normal equations. They
    #: stop once a round gains under this share of the squared residual, or after so many rounds.
    most_solved_directly: int = 300
    least_gain: float = 0.003
    most_rounds: int = 100
    #: A stage of this many functions takes about half a second.
    most_functions: int = 4000
    #: A stage's work. The blocked sums of products do this many in the time of one addition of the
    #: tape. Each entry of the design takes so much in all the rounds of conjugate gradients, and so
    #: much to make and to score.
    products_an_addition: float = 5
    rounds_an_entry: float = 40
    work_an_entry: float = 30
    #: Building the programs takes this much for each input.
    work_an_input: float = 6e6
    #: The fit is exact once its error is within some 20 units in the last place, on enough samples
    #: that chance is an unlikely cause.
    round_off: float = 4e-15
    least_to_be_exact: int = 32
    #: A polynomial of this degree leaves its error in the tails, which are then sampled more. Each
    #: input that is adds a fifth to the variance elsewhere, so only a few are. Ablation: tail
    #: weights under a fit.
    degree_for_tail_weights: int = 8
    most_tail_weighted: int = 5

    #: The caps on the samples with no budget: with a tolerance, 32 MB for each input.
    most_samples: int = 2**22
    default_samples: int = 2**16
    #: The work that fitting may take, beyond that of the evaluations: ten seconds for a tolerance,
    #: a moment for a budget, and less than that unasked.
    work_for_tolerance: float = 30 * DEFAULT_WORK
    work_for_budget: float = DEFAULT_WORK
    work_by_default: float = 0.2 * DEFAULT_WORK
    #: A stage takes about as long as all before it, so none starts past this share of
    #: `max_seconds`. That leaves a third for the mean.
    share_of_time: float = 1 / 3
    #: One that goes on past this share is dropped.
    last_share_of_time: float = 0.8

    #: A surrogate is checked on fresh samples once its own estimate of its error is this factor
    #: within the tolerance, since that estimate is biased low by the choice of the functions.
    margin: float = 2
    #: One part in this many of a budget is kept for the check, and at most so many samples, which
    #: give the error to 2% or so.
    check_one_in: int = 10
    most_reserved: int = 2000
    #: A check takes one sample for this many in the fit, and at least so many.
    samples_a_check: int = 8
    least_checked: int = 64
    #: An exact fit's round-off is up to this many times larger on fresh samples.
    round_off_margin: float = 10
    #: Student's factor on 8 scrambles, rounded up.
    errors_a_half_width: float = 2.5


@dataclass(frozen=True)
class RaceRules:
    """How long to go on fitting, and whether to use the fit."""

    #: Student's factor on 8 scrambles.
    errors_a_half_width: float = 2.4

    #: The leading simulation is the one to fit unless a pilot shows it to have this many times
    #: another's error. It is usually a smoothed one, whose error should fall faster.
    lead_benefit: float = 1.3

    # With a tolerance

    #: Fitting stops before it has cost this share of the cheaper way to finish. The run then takes
    #: at most 1.5 times that way's work.
    most_of_finishing: float = 1 / 2
    #: Past this smaller share, it goes on only if it is forecast to win on so many times its
    #: samples. Ablation: giving up a stalled fit.
    patient_share: float = 1 / 20
    forecast_growth: int = 8
    #: Whatever the forecast, the fit keeps one part in this many of the work of sampling. A fit
    #: that was misjudged then costs at most three times its own work. Ablation: looking again.
    fit_one_in: float = 2
    #: A fit is tried on Sobol points again once its error has fallen by this factor.
    retrial: float = 2
    #: The fit is tried on Sobol points if it would win with this many times less error. They gain
    #: about that on a smooth residual, which only the trial can show. Ablation: hope for the
    #: residual.
    sobol_gain: float = 4
    #: Tail weights are tried in up to this many inputs, where they at most double the variance
    #: elsewhere, if the extreme points bring this share of the error, and if so many times the
    #: pilot are still needed. Ablation: tail weights with no fit.
    most_tail_weighted: int = 4
    tail_share: float = 1 / 2
    tail_repayment: int = 4

    # With a budget

    #: So few points understate how fast their error will fall, so this rate is assumed at least.
    #: Ablation: least plain rate.
    least_plain_rate: float = 0.8

    # Forecasting the fit

    #: Its error is taken to fall as it did over this many stages, in which the samples double.
    stages_for_rate: int = 3
    #: The first stages say little, since the terms that matter may not be in yet. Until there are
    #: this many, the error is taken to fall by so much.
    least_stages: int = 6
    early_gain: float = 16
    #: The work of adding one function of the fit to a sample.
    term_work: float = 2


@dataclass(frozen=True)
class FewRuns:
    """When the runs are few enough for the sparse fit, which takes a second or so."""

    #: Least squares needs four samples a term and more for its check, and is as good only beyond.
    most_for_surrogate: int = 2048
    #: Unless f is a black box, least squares also takes over from this many runs for each input.
    an_input: int = 256
    #: A black box with a tolerance gets this many runs before least squares takes over.
    most_for_tolerance: int = 512
    #: The runs that choose the coordinates for least squares.
    pilot: int = 192
    #: The fewest runs for a fit and a check of it.
    least: int = 4
    #: A mean is cross-fitted on a budget in this range. Below it no fold could learn anything.
    least_for_mean: int = 16
    most_for_mean: int = 1024
    #: A function that is not a black box is worth the second that this takes only on so small a
    #: budget, and in so many inputs. In fewer, Sobol points alone do as well.
    most_if_cheap: int = 512
    least_inputs: int = 4


FEW, FIT, RACE = FewRuns(), FitRules(), RaceRules()
