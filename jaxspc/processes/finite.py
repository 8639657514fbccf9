"""This module defines distributions on finitely many real values."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Literal, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxspc.core import Real, RealArray, Rule, array_module, is_traced, parameter
from jaxspc.core.model import Probe
from jaxspc.processes.base import ObservationKind, Process

# Lists are padded to one of these lengths, so that a few compiled programs serve all.
LENGTHS = (2**12, 2**16, 2**20)
# For a batch of lists, where the padding would be most of the work.
SHORTEST = 2**8

Tree = TypeVar("Tree")


class Finite(Process):
    """A process that draws from a list, which is its first field, with the given `weights`."""

    finite: ClassVar[bool] = True
    standardised: ClassVar[bool] = False

    def __post_init__(self) -> None:
        held, owner, name = self.__dict__, type(self).__name__, self._list_name()
        if held[name] is None:
            raise ValueError(f"{owner}.{name} must be a non-empty sequence, got None")
        super().__post_init__()
        if self.count() > LENGTHS[-1]:
            raise ValueError(f"{owner} takes at most {LENGTHS[-1]:,} {name}, got {self.count():,}")

    @classmethod
    def _list_name(cls) -> str:
        return next(iter(cls.domains))

    def listed(self) -> RealArray:
        """Return the list that is drawn from."""
        return getattr(self, self._list_name())

    def count(self) -> int:
        """Return the length of the list."""
        return np.shape(self.listed())[-1]

    def rules(self) -> Iterator[Rule]:
        if (weights := self.__dict__["weights"]) is None:
            return
        if weights.shape[-1] != self.count():
            raise ValueError(
                f"{type(self).__name__} needs one weight for each of its {self.count():,} "
                f"{self._list_name()}, got {weights.shape[-1]:,}"
            )
        if is_traced(weights):
            yield Rule("weights", "above 0 somewhere", weights.sum(axis=-1) > 0)
        elif not (np.asarray(weights).sum(axis=-1) > 0).all():
            raise ValueError(f"{type(self).__name__}.weights must not all be 0")

    def shares(self) -> RealArray:
        """Return the probability of each entry of the list."""
        if (weights := self.__dict__["weights"]) is None:
            return np.broadcast_to(1 / self.count(), self.count())
        return weights / weights.sum(axis=-1, keepdims=True)

    def atoms(self) -> tuple[Any, RealArray]:
        """Return every observation that can occur, and its probability, along a last axis."""
        raise NotImplementedError

    def observation(self, entry: Array, uniform: Array) -> Any:
        """Return the observation for a drawn entry, given one more uniform number."""
        raise NotImplementedError

    def drawn(self, cumulative: Array, uniform: Array, other: Array) -> Any:
        """Return an observation from two uniform numbers and the cumulative `shares`."""
        index = jnp.searchsorted(cumulative, uniform * cumulative[-1], side="right")
        return self.observation(jnp.asarray(self.listed()).at[index].get(mode="clip"), other)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Any:
        return self.drawn(jnp.cumsum(self.shares()), *jax.random.uniform(key, (2, *shape)))

    def interface_calls(self, probe: Probe) -> Iterator[Callable[[], object]]:
        yield from super().interface_calls(probe)
        yield lambda: (self.atoms(), self.observation(probe.number(), probe.number()))

    def merged(self) -> Self:
        """Return the same distribution with each concrete value once, the likeliest first."""
        listed, weights = self.listed(), self.__dict__["weights"]
        if is_traced((listed, weights)) or np.ndim(listed) > 1 or np.ndim(weights) > 1:
            return self
        listed, entry = np.unique(np.asarray(listed), return_inverse=True)
        weights = np.bincount(entry, None if weights is None else np.asarray(weights))
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
        return self.with_fields(**{self._list_name(): listed[order]}, weights=1.0 * weights[order])

    def padded(self) -> Self:
        """Return the same distribution with its list padded to one of `LENGTHS`."""
        weights = self.__dict__["weights"]
        lengths = (SHORTEST,) * (max(np.ndim(self.listed()), np.ndim(weights)) > 1) + LENGTHS
        if is_traced((self.listed(), weights)) or (weights is not None and self.count() in lengths):
            return self
        merged = self.merged()
        extra = next(length for length in lengths if length >= merged.count()) - merged.count()

        def pad(values: RealArray, mode: Literal["edge", "constant"]) -> np.ndarray:
            return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, extra)], mode)

        listed, weights = pad(merged.listed(), "edge"), merged.__dict__["weights"]
        weights = pad(merged.shares() if weights is None else weights, "constant")
        return self.with_fields(**{self._list_name(): listed}, weights=weights)

    def __repr__(self) -> str:
        listed, weights = self.listed(), self.__dict__["weights"]
        if not hasattr(listed, "shape") or (listed.size <= 8 and listed.ndim):
            return super().__repr__()
        is_known = weights is not None and not is_traced(weights) and weights.ndim == 1
        count, shift = np.count_nonzero(weights) if is_known else self.count(), self.shift_field()
        value = getattr(self, shift)
        is_default = not is_traced(value) and np.all(value == self.defaults[shift])
        shown = "" if is_default else f", {shift}={value}"
        return f"{type(self).__name__}({count:,} {self._list_name()}{shown})"


def _beside_list(value: Real) -> Real:
    """Give a batched field a last axis, so that it broadcasts against the list."""
    return value if isinstance(value, int | float) or not value.ndim else value[..., None]


class Empirical(Finite):
    """An observation is drawn from the given `values`, and `shift` is added.

    Definition:
        P(X = values_i + shift) = weights_i / (sum_j weights_j)

    Without `weights` the values are equally likely. There may be 1,048,576 of them. With few or
    tied ones the ARL moves in steps with the chart's fields and the shift, so that its derivatives
    in them are NaN unless over 4,096 values differ.

    Source:
        The resampling distribution of Efron (1979).

    Example:
        >>> import jaxspc as spc
        >>> die = spc.Empirical([1, 2, 3, 4, 5, 6])
        >>> round(float(spc.arl(spc.Cusum(k=5, h=1), die)), 6)
        36.0
    """

    values: RealArray = parameter(axes=1)
    weights: RealArray | None = parameter(at_least=0, optional=True, axes=1)
    shift: Real = parameter(default=0.0, kw_only=True)

    shifts: ClassVar[str] = "shift"

    def atoms(self) -> tuple[RealArray, RealArray]:
        return self.values + _beside_list(self.shift), self.shares()

    def observation(self, entry: Array, uniform: Array) -> Real:
        return entry + self.shift

    def _chance(self, x: Real, compare: Callable[[RealArray, Array], Array]) -> Array:
        values, shares = self.atoms()
        return jnp.where(compare(values, jnp.asarray(x)[..., None]), shares, 0.0).sum(axis=-1)

    def pdf(self, x: Real) -> Array:
        """Return P(X = x)."""
        return self._chance(x, jnp.equal)

    def cdf(self, x: Real) -> Array:
        return self._chance(x, jnp.less_equal)

    def sf(self, x: Real) -> Array:
        return self._chance(x, jnp.greater)

    def quantile(self, p: Real) -> Array:
        values, shares = jnp.broadcast_arrays(*self.atoms())
        values, shares = lax.sort((values, shares), num_keys=1)
        reached = (jnp.cumsum(shares, axis=-1) >= jnp.asarray(p)[..., None] - 1e-12) & (shares > 0)
        return jnp.where(reached, values, jnp.expand_dims(self.reach()[1], -1)).min(axis=-1)

    def moments(self) -> tuple[Real, Real]:
        shares = self.shares()
        mean = (shares * self.values).sum(axis=-1)
        return mean + self.shift, (shares * (self.values - mean[..., None]) ** 2).sum(-1) ** 0.5

    def reach(self) -> tuple[Real, Real]:
        values, shares = self.atoms()
        ends = [jnp.where(shares > 0, sign * values, -jnp.inf).max(axis=-1) for sign in (-1, 1)]
        return -ends[0], ends[1]

    def in_control(self) -> Process:
        return self.shifted(0.0)


class RiskMix(Finite):
    """An observation pairs a risk p from the mix with an outcome y of 0 or 1. `odds_ratio` shifts.

    Definition:
        P(y = 1 | p) = (odds_ratio p) / (1 + (odds_ratio - 1) p)

    The `risks` are equally likely, or in proportion to `weights`. `moments` are the outcome's.

    Source:
        Steiner, Cook, Farewell and Treasure (2000).

    Example:
        >>> import jaxspc as spc
        >>> patients = spc.RiskMix([0.02, 0.1, 0.4], weights=[70, 25, 5])
        >>> round(float(patients.moments()[0]), 3)
        0.059
    """

    risks: RealArray = parameter(at_least=0, at_most=1, axes=1)
    weights: RealArray | None = parameter(at_least=0, optional=True, axes=1)
    odds_ratio: Real = parameter(default=1.0, above=0, kw_only=True)

    shifts: ClassVar[str] = "odds_ratio"
    observation_kind: ClassVar[ObservationKind] = ObservationKind.RISK_AND_OUTCOME

    @staticmethod
    def _chance(risk: Real, odds_ratio: Real) -> Real:
        return odds_ratio * risk / (1 - risk + odds_ratio * risk)

    def atoms(self) -> tuple[tuple[RealArray, RealArray], RealArray]:
        xp, chance = array_module(self), self._chance(self.risks, _beside_list(self.odds_ratio))
        # The two outcomes of a risk lie side by side, so that the likeliest risks stay first.
        shares = self.shares()[..., None] * xp.stack([1 - chance, chance], axis=-1)
        outcomes = xp.arange(2.0 * self.count()) % 2
        return (xp.repeat(self.risks, 2, axis=-1), outcomes), shares.reshape(*shares.shape[:-2], -1)

    def observation(self, entry: Array, uniform: Array) -> tuple[Real, Real]:
        return entry, (uniform < self._chance(entry, self.odds_ratio)).astype(entry.dtype)

    def moments(self) -> tuple[Real, Real]:
        mean = (self.shares() * self._chance(self.risks, _beside_list(self.odds_ratio))).sum(-1)
        return mean, (mean * (1 - mean)) ** 0.5

    def in_control(self) -> Process:
        return self.shifted(1.0)


def padded(tree: Tree) -> Tree:
    """Return the tree with the list of every finite process padded to a standard length."""
    return jax.tree.map(
        lambda node: node.padded() if isinstance(node, Finite) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Process),
    )
