"""The inputs that the benchmarks share."""

import numpy as np


def uniform(count: int, **ranges: tuple[float, float]) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    return {name: random.uniform(low, high, count) for name, (low, high) in ranges.items()}


def random_cusums(count: int = 65_536) -> dict[str, np.ndarray]:
    return uniform(count, k=(0.25, 1.5), h=(1, 8), mu=(0, 3))


def cusum_grid() -> dict[str, np.ndarray]:
    h, k, mu = np.ix_(np.linspace(1, 8, 64), np.linspace(0.25, 1.5, 32), np.linspace(0, 3, 32))
    return {"k": k, "h": h, "mu": mu}


def random_ewmas() -> dict[str, np.ndarray]:
    return uniform(65_536, lam=(0.05, 0.5), limit=(2.5, 3.2), mu=(0, 3))


def every(inputs: dict[str, np.ndarray], stride: int) -> dict[str, np.ndarray]:
    arrays = np.broadcast_arrays(*inputs.values())
    return {name: x.ravel()[::stride] for name, x in zip(inputs, arrays, strict=True)}
