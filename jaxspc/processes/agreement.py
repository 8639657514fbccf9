"""This module checks that a user's `pdf`, `cdf`, `sf` and `support` describe one distribution."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Bool, Real, batch_shape, element, is_double, is_traced, is_user_defined
from jaxspc.processes.base import Process
from jaxspc.runtime import each
from jaxspc.runtime.batch import Layout
from jaxspc.runtime.programs import program

# In standard deviations, and off the round numbers at which a density may have a corner.
PROBES = (-3.9871, 4.0213, 48)
FAR = 1e4

_FAULTS = (
    "its support() and its cdf disagree: cdf({0:.6g}) is {1:.6g}, where nothing should lie so low",
    "its support() and its cdf disagree: cdf({0:.6g}) is {1:.6g}, where all should lie below",
    "its sf and its cdf disagree: at {0:.6g} they add up to {1:.6g}, not to 1",
    "its pdf and its cdf disagree: pdf({0:.6g}) is {1:.6g}, but the cdf rises by {2:.6g} ",
)
_ON_COUNTS = (
    "from the whole number before. A discrete process must have all its mass on whole numbers: "
    "rescale the data if it has not"
)
_ON_A_CONTINUUM = "a unit there. If the data are counts, set discrete = True"


class _Finding(NamedTuple):
    """This says whether a fault is present, at which value, and which numbers differ there."""

    is_fault: Array
    x: Real
    found: Real
    expected: Real = 0.0


def _findings(process: Process) -> tuple[_Finding, ...]:
    """Return a finding for each of `_FAULTS`.

    NaN counts as no fault, since it leads to a refusal wherever it matters.
    """
    (mean, sd), (low, high) = process.moments(), process.support()
    tolerance, half = (1e-5, 1e-4 * sd) if is_double() else (5e-3, 2e-2 * sd)
    bottom = mean - FAR * sd if low is None else low
    top = mean + FAR * sd if high is None else high
    # Made anew, since JAX remembers an array's precision even across a switch of float64.
    probes = np.linspace(*PROBES)
    x = mean + sd * probes
    if process.discrete:
        bottom, top = jnp.ceil(bottom) - 1, jnp.floor(top)
        x = jnp.clip(jnp.round(jnp.append(x, mean + np.arange(-2, 3))), bottom, top)
        left, right = x - 1, x
        width: Real = 1.0
    else:
        first, last = jnp.maximum(x[0], bottom), jnp.minimum(x[-1], top)
        x = first + (last - first) * (probes + 4.1) / 8.2
        left, right, width = x - half, x + half, 2 * half
    cdf = process.cdf(jnp.concatenate([jnp.array([bottom, top], float), x, left, right]))
    ends, (at, before, after) = cdf[:2], cdf[2:].reshape(3, -1)
    total, rise = at + process.sf(x), (after - before) / width
    density = process.pdf(x) if process.defines("pdf") else rise

    def worst(miss: Array, is_fault: Array, *numbers: Array) -> _Finding:
        return _Finding(is_fault, *(one[jnp.argmax(miss)] for one in (x, *numbers)))

    def known(miss: Array) -> Array:
        return jnp.where(jnp.isnan(miss), 0.0, jnp.abs(miss))

    excess, miss = known(total - 1), known(density - rise)
    if process.discrete:
        differs = miss.max() > tolerance
    else:
        # Next to an edge or a corner a difference quotient is poor, so a few misses are none.
        size = jnp.maximum(known(density), known(rise))
        matters = size * sd > 0.02
        differs = 3 * jnp.sum(matters & (miss > max(10 * tolerance, 1e-3) * size)) > matters.sum()
    open_end = 0.02  # What a very heavy tail may hold beyond FAR.
    short = known(ends - np.arange(2.0)) > np.array(
        [open_end if end is None else tolerance for end in (low, high)]
    )
    return (
        _Finding(short[0], bottom, ends[0]),
        _Finding(short[1], top, ends[1]),
        worst(excess, excess.max() > tolerance, total),
        worst(miss, differs, density, rise),
    )


def _is_consistent(process: Process) -> Array:
    return ~jnp.stack([finding.is_fault for finding in _findings(process)]).any()


_compiled_findings = program()(_findings)


@lru_cache(maxsize=256)
def _require_agreement(process: Process, layout: Layout, double: bool) -> None:
    """Raise ValueError for the first fault. The last two arguments only key the cache."""
    with jax.debug_nans(False), jax.ensure_compile_time_eval():
        findings = jax.device_get(_compiled_findings(process))
    for (is_fault, *numbers), fault in zip(findings, _FAULTS, strict=True):
        if is_fault:
            if fault is _FAULTS[-1]:
                fault += _ON_COUNTS if process.discrete else _ON_A_CONTINUUM
            raise ValueError(f"{process!r} is not one distribution: {fault.format(*numbers)}")


def agrees(process: Process) -> Bool:
    """Return where a user's methods describe one distribution.

    Concrete input raises ValueError instead; of a batch, the first, middle and last elements are
    tried.
    """
    if not (is_user_defined(process) and process.defines("cdf") and process.defines("moments")):
        return True
    if is_traced(process):
        return each(_is_consistent, lax.stop_gradient(process))
    shape = batch_shape(process)
    size = int(np.prod(shape))
    for place in sorted({0, size // 2, size - 1}) if size else ():
        one = element(process, np.unravel_index(place, shape))
        _require_agreement(one, Layout.of(*jax.tree.flatten(one)), is_double())
    return True


def undeclared_edge(process: Process) -> str:
    """Return a message if a user's density ends where its support does not, or else ""."""
    if not is_user_defined(process) or process.discrete or not process.defines("moments"):
        return ""
    mean, sd = process.moments()
    for end, sign in zip(process.support(), (-1, 1), strict=True):
        if end is None and not process.pdf(jnp.asarray(x := float(mean + 4 * sign * sd))) > 0:
            return (
                f"its pdf and its support() disagree: there is no density at {x:.6g}, but "
                f"support() gives no {'lower' if sign < 0 else 'upper'} end"
            )
    return ""
