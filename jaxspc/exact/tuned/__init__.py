"""Fast paths. Each registers for a structure, so a user's chart of that structure gets it too."""

# The first to register is preferred.
from jaxspc.exact.tuned import (
    count_cusum,
    count_ewma,
    finite_scores,
    normal_cusum,
    rule_batches,
    smooth_batches,
)

__all__ = [
    "count_cusum",
    "count_ewma",
    "finite_scores",
    "normal_cusum",
    "rule_batches",
    "smooth_batches",
]
