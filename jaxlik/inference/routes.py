"""Chooses how a job runs, from nothing but the model, the shapes and the size of the job.

The choice trades compilation against running time. Every route runs the same search, and gives
the same results to rounding error.
"""

from typing import NamedTuple

from jaxlik.likelihood.compiled_model import CompiledModel
from jaxlik.likelihood.constraints.interest import Interest
from jaxlik.likelihood.objective import Data, Objective
from jaxlik.numerics.machine import current_device, launch_memory

LOOP, STEPWISE, VECTORISED = "loop", "stepwise", "vectorised"

_TESTS_IN_AN_INTERVAL = 100

# About what a fit and a test cost when data sets run in turn, in seconds on one core.
_SECONDS_FOR_CALLS = 5e-4
_SECONDS_FOR_AN_OPERATION = 5e-8
_SECONDS_FOR_A_DRAW = 2.5e-7

# Work that would take this many seconds in turn repays the vectorised kernels' compilation.
_WORTH_VECTORISING = 4.0

# This many tests repay compiling a loop: for a function of interest, and for large units.
_WORTH_A_LOOP = _TESTS_IN_AN_INTERVAL
_WORTH_A_LOOP_OF_LARGE_UNITS = 200

# With a covariance matrix among the parameters, each takes this many times as long to compile.
_VECTORISING_WITH_MATRICES = 3
_LOOP_WITH_MATRICES = 8

# With more parameters than the first number, a step has no scalar form. The vectorised kernels then
# take longer to compile and save less, and beyond the second number they save nothing on a CPU.
_MOST_UNROLLED_PARAMETERS = 12
_MOST_VECTORISED_PARAMETERS = 24
_VECTORISING_MANY_PARAMETERS = 10

# Without scalars a batch's kernels save only Python's calls, which matter up to this arithmetic.
_CALLS_DOMINATE = 5000

# For one data set. Those of a whole chunk are in memory at once.
_MOST_DRAWS = 10**6

# Up to this much arithmetic for each evaluation, a thorough constrained fit makes every start.
_CHEAP = 50_000


class Route(NamedTuple):
    """How a job runs; from `model.route`.

    Attributes:
        name: "loop" compiles the whole search and runs it on one data set after another.
            "stepwise" runs it a step at a time from Python, which compiles least. "vectorised"
            searches many data sets side by side, which compiles longest and runs fastest.
        reason: Why, in words.
    """

    name: str
    reason: str


class Job(NamedTuple):
    """The work that a user asked for, as a whole."""

    template: Data  # one of its data sets; only the shapes are read
    data_sets: float = 1
    intervals: bool = False
    in_turn: bool = False  # it has no vectorised form, as joint tests have not

    @property
    def tests(self) -> float:
        return self.data_sets * (_TESTS_IN_AN_INTERVAL if self.intervals else 1)


def choose_route(model: CompiledModel, interest: Interest, job: Job) -> Route:
    """For the fits that hold `interest`, or for the free ones if that is a plain `Coordinate`."""
    if _vectorising_pays(model, job):
        return Route(VECTORISED, "there are enough data sets to repay a long compilation")
    is_large = model.objective.cost(job.template).is_large
    if not (is_large or interest.is_curved):
        return Route(LOOP, "the model's own loop holds any named parameter")
    has_matrices = bool(model.objective.space.bounds.matrices)
    threshold = _WORTH_A_LOOP_OF_LARGE_UNITS if is_large else _WORTH_A_LOOP
    if job.tests >= threshold * (_LOOP_WITH_MATRICES if has_matrices else 1):
        return Route(LOOP, "there are enough fits to repay compiling a loop for them")
    if is_large:
        return Route(STEPWISE, "a unit's arithmetic costs more than a call from Python")
    return Route(STEPWISE, "there are too few fits to repay compiling a loop for this interest")


def affords_every_start(objective: Objective, data: Data) -> bool:
    """Whether evaluations are so cheap that constrained fits can make the scattered starts too."""
    return _operations(objective, data) <= _CHEAP and objective.family.expectations.cheap


def _vectorising_pays(model: CompiledModel, job: Job) -> bool:
    objective, template = model.objective, job.template
    if job.in_turn or job.data_sets <= 1:
        return False
    draws = objective.family.expectations.draws * len(template.y)
    seconds = _SECONDS_FOR_CALLS + _SECONDS_FOR_AN_OPERATION * _operations(objective, template)
    seconds += _SECONDS_FOR_A_DRAW * draws
    has_matrices = bool(objective.space.bounds.matrices)
    threshold = _WORTH_VECTORISING * (_VECTORISING_WITH_MATRICES if has_matrices else 1)
    if job.tests * seconds < threshold:
        return False
    if launch_memory(current_device()):  # an accelerator
        return True
    if not objective.suits_scalars and _operations(objective, template) > _CALLS_DOMINATE:
        return False
    if objective.space.size > _MOST_VECTORISED_PARAMETERS:
        return False
    has_many = objective.space.size > _MOST_UNROLLED_PARAMETERS
    if has_many and job.tests * seconds < threshold * _VECTORISING_MANY_PARAMETERS:
        return False
    # A large unit, or a costly density with its draws, fills a CPU by itself.
    if draws and (draws > _MOST_DRAWS or not model.unrolls(template)):
        return False
    return not objective.cost(template).is_large


def _operations(objective: Objective, data: Data) -> int:
    """Roughly the arithmetic in one evaluation of the log-likelihood with its two derivatives."""
    return len(data.y) * objective.cost(data).operations * objective.space.size**2
