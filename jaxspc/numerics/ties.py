"""The one rule for ties: two numbers are equal if they differ by no more than rounding can explain.

A statistic tied with its limit does not signal, one tied with a warning limit is not inside it,
and a sample tied with the time of a change is shifted. Analysis, simulation and monitoring all
take their slack from here. It is relative, so it is the same in any units, and it follows the
floating-point type in use.
"""

from __future__ import annotations

from jax import lax

from jaxspc.core import Bool, Real, absolute, is_double, is_traced

# A sum takes in its reference value's error with every term. The slack covers this many at worst.
SUM_TERMS = 16


def resolution() -> float:
    """Return the spacing of floats just above 1."""
    return 2.0**-52 if is_double() else 2.0**-23


def tie_slack(span: Real = 0.0, level: Real = 0.0) -> Real:
    """Return the largest difference that is still a tie.

    `span` is the size of the range in which a number has been worked on, perhaps for many steps.
    `level` is the size of a number that entered once, such as a centre: it may be far above the
    span, and so is granted only a few roundings.
    """
    by_span, roundings = (1e-11, 8) if is_double() else (2.0**-16, 2)
    slack = by_span * absolute(span) + roundings * resolution() * absolute(level)
    return lax.stop_gradient(slack) if is_traced(slack) else slack


def earliest(time: Real) -> Real:
    """Return the earliest time that is tied with this one, which must not be negative."""
    return time * (1 - (1e-12 if is_double() else 4 * resolution()))


def can_follow(samples: Real) -> Bool:
    """Return whether probabilities, rounded once a sample, stay good to 1e-3 for so long."""
    return is_double() or 2 * resolution() * samples <= 1e-3
