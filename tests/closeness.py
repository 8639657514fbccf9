import numpy as np
import pytest


def approx(expected, **tolerances):
    """pytest's approx, which cannot itself read JAX arrays."""
    return pytest.approx(np.asarray(expected, dtype=float)[()], **tolerances)
