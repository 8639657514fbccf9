"""The linear systems of Huang, Shu and Jiang, in NumPy and sharing no code with jaxspc.

They check the package's automatic derivatives, and reproduce the paper's own arithmetic.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm


def rule(low: float, high: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2


def arl_and_slopes(k: float, h: float, shift: float, count: int = 40) -> np.ndarray:
    """L, dL/dk and dL/dh from a zero start: Eqs. (6), (7) and (9)."""
    nodes, weights = rule(0, h, count)
    states = np.r_[0, nodes]

    def omega_1(z: np.ndarray) -> np.ndarray:
        return np.c_[norm.cdf(k - z - shift), weights * norm.pdf(nodes + k - z[:, None] - shift)]

    gaps = nodes + k - states[:, None] - shift
    omega_2 = np.c_[norm.pdf(k - states - shift), -weights * gaps * norm.pdf(gaps)]
    f_2 = norm.pdf(h + k - states - shift)
    omega_3 = np.outer(f_2, omega_1(np.array([h]))[0])
    system = np.eye(count + 1) - omega_1(states)
    arl = np.linalg.solve(system, np.ones(count + 1))
    by_k = np.linalg.solve(system, omega_2 @ arl)
    by_h = np.linalg.solve(system, f_2 + omega_3 @ arl)
    return np.array([arl[0], by_k[0], by_h[0]])


def theta_slope(k: float, arl0: float, shifts: np.ndarray, weights: np.ndarray) -> float:
    """Theta'(k) = G_k - G_h L_k / L_h, of section 3.3."""
    h = brentq(lambda h: arl_and_slopes(k, h, 0)[0] - arl0, 0.01, 12, xtol=1e-14)
    _, l_k, l_h = arl_and_slopes(k, h, 0)
    _, g_k, g_h = weights @ np.array([arl_and_slopes(k, h, shift) for shift in shifts])
    return g_k - g_h * l_k / l_h
