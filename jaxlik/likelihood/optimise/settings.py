"""Every tolerance and limit of the search, in one record.

All are on the log-likelihood's own scale or relative to a parameter's size, so the parameters'
units do not matter. Three quantities recur:

- The *Newton decrement* is score' information^-1 score: the squared distance to the maximum, in
  standard errors.
- A step's *slope* is the derivative of the log-likelihood along the whole step. Near a maximum it
  is twice what the step gains.
- A coordinate's *width* is its standard error with all the others held.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The line search.
    sufficient_increase: float = 1e-4  # Armijo's share of the gain that the slope promises
    unmeasurable_gain: float = 1e-7  # below this, the log-likelihood's rounding error hides a gain
    tolerated_loss: float = 1e-6  # what such a step may seem to lose
    shrink_range: tuple[float, float] = (0.1, 0.5)  # safeguards on an interpolated step length
    shrink_if_not_finite: float = 0.25
    shrink_at_bound: float = 0.75
    shortest_step: float = 1e-20  # as a share of the full step

    # The trust region, whose radius is measured in the parameters' own sizes.
    initial_radius: float = 1.0
    radius_growth: float = 3.0
    good_agreement: float = 0.4  # of the promised gain; an exact Newton step gains 0.5
    modest_step: float = 0.5  # only a step shorter than this widens the region
    failed_step_length: float = 1e-4  # a line search that cuts a step this far turns to the region
    damped_share: float = 0.1  # of the decrement, beyond which the region has shaped a step

    # Thresholds on the decrement.
    scoring_decrement: float = 1.0  # above it the curvature is the expected information
    release_decrement: float = 1e-3  # below it a pinned coordinate may leave its bound
    converged_decrement: float = 1e-12
    vanishing_decrement: float = 1e-24  # converged, whatever came before
    quadratic_decrement: float = 1e-3  # below it Newton's method should converge quadratically
    quadratic_ratio: float = 0.01  # of one decrement to the last, when it does
    stagnant_ratio: float = 0.9  # a quantity that keeps this share of itself has stopped shrinking
    converged_step: float = 1e-6  # of a parameter's value

    # A supremum at infinity.
    negligible_gain: float = 1e-4  # of no statistical consequence
    fading_gain: float = 1e-3  # with less left to gain, an open bound counts as reached in a step
    open_bound_tried: tuple[float, float] = (5e-8, 1e-6)  # while what is left lies between these
    asymptote_slope: float = 1e-10
    receding_steps: int = 6  # successive long steps that must gain ever less
    moving_step: float = 1e-4  # of a parameter's value: a longer step still changes it,
    moving_width: float = 1e-8  # unless it is below this share of the initial width

    # A distribution that collapses to a point.
    collapsed_rounding_error: float = 0.5  # standard errors lost in a parameter's last digit
    collapsed_within_errors: float = 10.0  # the maximum is within this many such rounding errors
    collapsed_information: float = 1e120
    collapsed_decrement: float = 1e6  # beyond it, a huge information only shows a poor start
    overflow_information: float = 1e60  # from here on, the next point's derivatives may overflow
    spike_width: float = 1e-12  # of the initial width
    spike_height: float = 10.0  # above the incumbent

    # Against the incumbent, the best maximum of the earlier starts.
    same_loglik: float = 1e-8
    same_maximum: float = 0.2  # widths from the incumbent, within which a step would find it again
    hopeless_margin: float = 3.0  # below it, after allowing four times the predicted gain
    trailing_margin: float = 1.0
    bound_approach: float = 3.0  # a step divides the distance to its bound by at most this,
    bound_approach_widths: float = 10.0  # or goes to the geometric mean with this many widths,
    bound_reached: float = 0.05  # until it is this many widths away

    # Limits on the work.
    most_steps: int = 400
    most_trailing_steps: int = 100
    most_flat_trailing_steps: int = 30
    most_trust_region_steps: int = 2000
    further_starts: int = 13  # the one with a trust region, and the scattered ones
    starts_after_asymptote: int = 2  # of those, unless they end elsewhere or all are asked for
    most_fall_backs: int = 8  # rounds of L-BFGS
    most_fall_back_evaluations: int = 20_000
    most_preconditioners: int = 3  # each is found where the search with the last one ended
    restricted_steps_per_start: int = 60  # on average; a start that needs more is nearing a pole
    most_restricted_steps: int = 200  # from the maximum likelihood fit alone

    # Covariance matrices. Variances are measured in widths.
    zero_variance: float = 1e-16
    vanishing_variance: float = 1e-11  # one that the search is pressing into 0
    straight_step_gain: float = 1e-3  # what a step of the matrix itself must promise


SETTINGS = Settings()
