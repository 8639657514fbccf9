"""The Markov chain of Luo, Li and Wang's appendix as a dense NumPy build and solve.

It shares no code with jaxspc: it is the benchmark's baseline and a check on the sparse chain.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr


def limit_for(k: np.ndarray | float) -> np.ndarray:
    return np.log(1 + 800 * k**2 + 2.332 * k) / (2 * k) - 1.166


def zero_state_ats(
    shifts: np.ndarray,
    lam: float = 0.1,
    delta_min: float = 0.5,
    delta_0: float = 2.25,
    h: float = 1.1681,
    warning: float = 0.118,
    grid: tuple[int, int, int] = (30, 30, 40),
) -> np.ndarray:
    """For intervals 1.9 and 0.1, the first short, and a positive warning limit."""
    below, above, estimates = grid
    delta_max = max(brentq(lambda d: d / 2 - h * limit_for(d / 2), 0.5, 8), delta_0) + 1e-3
    low_width, high_width = warning / (below - 0.5), (h - warning) / above
    c = np.r_[low_width * np.arange(below), warning + high_width * (np.arange(above) + 0.5)]
    c_edges = np.r_[-np.inf, c[:below] + low_width / 2, c[below:] + high_width / 2]
    width = (delta_max - delta_min) / (estimates - 0.5)
    d = delta_min + width * np.arange(estimates)
    d_edges = np.r_[-np.inf, d[:-1] + width / 2, np.inf]
    # Observations at which the sum (i, edge, n) and the estimate (j, edge) cross into a cell.
    by_sum = (c_edges[:, None] - c[:, None, None]) * limit_for(d / 2) + d / 2
    by_estimate = (d_edges - (1 - lam) * np.r_[d, delta_0][:, None]) / lam
    intervals = np.repeat(np.where(c < warning, 1.9, 0.1), estimates)

    results = []
    for shift in shifts:
        # The cdf is monotone, so it is taken before the ranges are intersected.
        f_sum, f_estimate = ndtr(by_sum - shift)[:, None], ndtr(by_estimate - shift)[None, :, None]
        rows = np.minimum(f_sum[:, :, 1:], f_estimate[..., 1:])
        rows -= np.maximum(f_sum[:, :, :-1], f_estimate[..., :-1])
        np.maximum(rows, 0, out=rows)
        system = -rows[:, :-1].reshape(len(intervals), -1)
        system[np.diag_indices_from(system)] += 1
        results.append(0.1 + rows[0, -1].ravel() @ np.linalg.solve(system, intervals))
    return np.array(results)
