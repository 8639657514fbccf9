"""Fast paths. Each registers for a structure, so a user's chart of that structure gets it too."""

# The first to register is preferred.
from jaxspc.exact.tuned import (
    centred_vectors,
    count_cusum,
    count_ewma,
    count_renewal,
    finite_scores,
    normal_cusum,
    rule_batches,
    smooth_batches,
)

__all__ = [
    "centred_vectors",
    "count_cusum",
    "count_ewma",
    "count_renewal",
    "finite_scores",
    "normal_cusum",
    "rule_batches",
    "smooth_batches",
]
