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
    #: A stage adds growth * size functions. Its work goes as the square or the cube of the size, so
    #: all the stages before it add up to 1.4 times it or less.
    growth: float = 0.3
    #: A small basis grows by this larger share, as each stage has a fixed overhead.
    early_growth: float = 0.6
    #: A basis grows by `early_growth` while size < early_size.
    early_size: int = 64
    #: The fewest functions that a stage aims to add.
    least_added: int = 4
    #: Where evaluations are cheap and not counted, a stage adds at least this many. Its sums
    #: then take about as long as building its programs.
    least_added_when_free: int = 48
    #: A stage is not worth a refit if it could add fewer than samples / least_one_in samples.
    least_one_in: int = 20
    #: Past this many functions, conjugate gradients are quicker than the normal equations.
    most_solved_directly: int = 300
    #: Conjugate gradients stop once a round's gain <= least_gain * the squared residual.
    least_gain: float = 0.003
    #: The most rounds of conjugate gradients.
    most_rounds: int = 100
    #: A stage of this many functions takes about half a second.
    most_functions: int = 4000
    #: The blocked sums of products do this many products in the time of one addition of the tape.
    products_an_addition: float = 5
    #: The work for each entry of the design in all the rounds of conjugate gradients.
    rounds_an_entry: float = 40
    #: The work of making and scoring each entry of the design.
    work_an_entry: float = 30
    #: Building the programs takes this much for each input.
    work_an_input: float = 6e6
    #: The fit is exact if error <= round_off * scale, which is some 20 units in the last place.
    round_off: float = 4e-15
    #: A fit counts as exact only on at least this many samples, so that chance is an unlikely
    #: cause.
    least_to_be_exact: int = 32
    #: An input's tails are sampled more if its degree >= degree_for_tail_weights, since such a
    #: polynomial leaves its error there. Ablation: tail weights under a fit.
    degree_for_tail_weights: int = 8
    #: The most inputs that get tail weights. Each adds a fifth to the variance elsewhere.
    most_tail_weighted: int = 5

    #: The most samples with a tolerance and no budget, which take 32 MB for each input.
    most_samples: int = 2**22
    #: The most samples with neither a tolerance nor a budget.
    default_samples: int = 2**16
    #: The work that fitting may take for a tolerance, beyond that of the evaluations: ten seconds.
    work_for_tolerance: float = 30 * DEFAULT_WORK
    #: The work that fitting may take for a budget, beyond that of the evaluations: a moment.
    work_for_budget: float = DEFAULT_WORK
    #: The work that fitting may take unasked, beyond that of the evaluations.
    work_by_default: float = 0.2 * DEFAULT_WORK
    #: A stage takes about as long as all before it, so none starts past this share of
    #: `max_seconds`. That leaves a third for the mean.
    share_of_time: float = 1 / 3
    #: A stage that goes on past this share of `max_seconds` is dropped.
    last_share_of_time: float = 0.8

    #: A surrogate is checked on fresh samples once its own estimate of its error is this factor
    #: within the tolerance, since that estimate is biased low by the choice of the functions.
    margin: float = 2
    #: The check is reserved budget / check_one_in samples.
    check_one_in: int = 10
    #: The most samples that are reserved for the check. They give the error to 2% or so.
    most_reserved: int = 2000
    #: A check takes one sample for every `samples_a_check` in the fit.
    samples_a_check: int = 8
    #: The fewest samples that a check aims for.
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
    #: Once the fit's work > patient_share * the work of finishing, it goes on only if it is
    #: forecast to win. Ablation: giving up a stalled fit.
    patient_share: float = 1 / 20
    #: The fit's error is forecast at forecast_growth * its present samples.
    forecast_growth: int = 8
    #: Whatever the forecast, the fit goes on if fit_one_in * its work <= the work of sampling. A
    #: fit that was misjudged then costs at most three times its own work. Ablation: looking again.
    fit_one_in: float = 2
    #: A fit is tried on Sobol points again once its error has fallen by this factor.
    retrial: float = 2
    #: The fit is tried on Sobol points if it would win with this many times less error. They gain
    #: about that on a smooth residual, which only the trial can show. Ablation: hope for the
    #: residual.
    sobol_gain: float = 4
    #: Tail weights are tried only if inputs <= most_tail_weighted, where they at most double the
    #: variance elsewhere. Ablation: tail weights with no fit.
    most_tail_weighted: int = 4
    #: Tail weights are tried only if the extreme points bring this share of the error.
    tail_share: float = 1 / 2
    #: Tail weights are tried only if the samples needed >= tail_repayment * the pilot's samples.
    tail_repayment: int = 4

    # With a budget

    #: So few points understate how fast their error will fall, so this rate is assumed at least.
    #: Ablation: least plain rate.
    least_plain_rate: float = 0.8

    # Forecasting the fit

    #: The fit's error is taken to fall as it did over this many stages, in which the samples
    #: double.
    stages_for_rate: int = 3
    #: The rate is measured only if stages >= least_stages. The first stages say little, since the
    #: terms that matter may not be in yet.
    least_stages: int = 6
    #: Before `least_stages` stages, the error is forecast to fall to error / early_gain.
    early_gain: float = 16
    #: The work of adding one function of the fit to a sample.
    term_work: float = 2


@dataclass(frozen=True)
class FewRuns:
    """When the runs are few enough for the sparse fit, which takes a second or so."""

    #: The most runs on which a surrogate is a sparse fit. Least squares needs four samples a term
    #: and more for its check, and is as good only beyond.
    most_for_surrogate: int = 2048
    #: Unless f is a black box, least squares also takes over from this many runs for each input.
    an_input: int = 256
    #: A black box with a tolerance gets this many runs before least squares takes over.
    most_for_tolerance: int = 512
    #: The runs that choose the coordinates for least squares.
    pilot: int = 192
    #: The fewest runs for a fit and a check of it.
    least: int = 4
    #: A mean is cross-fitted only if budget >= least_for_mean. On less, no fold could learn
    #: anything.
    least_for_mean: int = 16
    #: A mean is cross-fitted only if budget <= most_for_mean.
    most_for_mean: int = 1024
    #: A mean is cross-fitted only if outputs * budget <= most_values, which take about 3 seconds.
    most_values: int = 2**16
    #: A function that is not a black box is worth the second that cross-fitting takes only if
    #: budget <= most_if_cheap.
    most_if_cheap: int = 512
    #: A function that is not a black box is cross-fitted only if inputs >= least_inputs. In fewer,
    #: Sobol points alone do as well.
    least_inputs: int = 4


FEW, FIT, RACE = FewRuns(), FitRules(), RaceRules()
