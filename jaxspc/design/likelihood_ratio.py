"""The reference value that makes a CUSUM a sequence of likelihood-ratio tests."""

import jax.numpy as jnp
from jax import Array

from jaxspc.core import Domain, Real, all_valid, checked, require, require_complete
from jaxspc.processes import Process, as_process


def likelihood_ratio_k(
    in_control: Process | Real, shifted: Process | Real, *, center: Real = 0.0
) -> Array:
    """Return the `k` of the CUSUM that is best for a change from `in_control` to `shifted`.

    Definition:
        k = abs((A_1 - A_0) / (theta_1 - theta_0) - center)

    The density is in proportion to `exp(theta x - A)`, as for every built-in distribution but
    `StudentT`, `LogNormal` and `Weibull`. `shifted` is a process of the same kind, or the new value
    of the parameter that shifts. An increase needs an upper chart and a decrease a lower one. For a
    decrease in counts or variances give the in-control mean as `center`.

    Source:
        Hawkins and Olwell (1998).

    Example:
        >>> import jaxspc as spc
        >>> print(f"{spc.likelihood_ratio_k(spc.Poisson(4), 6):.4f}")
        4.9326
    """
    before, center = as_process(in_control, "in_control"), checked(center, "center", Domain())
    name = before.shift_field()
    after = shifted if isinstance(shifted, Process) else before.replace(**{name: shifted})
    require_complete(before)
    require_complete(after)
    if type(after) is not type(before):
        raise ValueError(f"shifted must be a {type(before).__name__} too, got {after!r}")
    valid = all_valid((before, after))
    for other in set(before.domains) - {name}:
        same = getattr(after, other) == getattr(before, other)
        require(
            same, f"shifted.{other}", f"as in control: only {name} shifts", getattr(after, other)
        )
        valid = valid & same
    (theta, norm), (new_theta, new_norm) = before.natural_parameter(), after.natural_parameter()
    require(new_theta != theta, f"shifted.{name}", "other than in control", getattr(after, name))
    k = jnp.sign(new_theta - theta) * ((new_norm - norm) / (new_theta - theta) - center)
    require(
        k >= 0,
        "center",
        "on the in-control side of the change, such as the in-control mean",
        center,
    )
    return jnp.where(valid & (k >= 0), k, jnp.nan)
