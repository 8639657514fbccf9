"""Fast paths. Each registers for a structure, so a user's chart of that structure gets it too."""

# The first to register is preferred.
# isort: off
from jaxspc.exact.one_d import centred_vectors
from jaxspc.exact.counts import cusum, ewma, renewal, finite_scores
from jaxspc.exact.one_d import normal_cusum, rule_batches, smooth_batches

__all__ = [
    "centred_vectors",
    "cusum",
    "ewma",
    "finite_scores",
    "normal_cusum",
    "renewal",
    "rule_batches",
    "smooth_batches",
]
