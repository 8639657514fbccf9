"""Page's equations for the upper CUSUM in NumPy, with many plain nodes: an independent check."""

import numpy as np
from scipy.special import ndtr

from experiments.huang_equations import rule


def page_arl(k: float, h: float, shift: float) -> float:
    nodes, weights = rule(0, h, int(3 * h) + 20)
    start = np.r_[0, nodes]
    kernel = weights * np.exp(-((nodes - start[:, None] + k - shift) ** 2) / 2) / np.sqrt(2 * np.pi)
    sides = np.c_[np.ones(len(start)), ndtr(start + shift - h - k)]
    # Solved for the transpose, which needs no row swaps and so keeps tiny values accurate.
    visits = np.linalg.solve((np.eye(len(nodes)) - kernel[1:]).T, kernel[0])
    length, signal = sides[0] + visits @ sides[1:]
    return length / signal
