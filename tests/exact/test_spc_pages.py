"""A value for each help page of R's spc, written by experiments/spc_pages.R."""

import csv
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.scipy.special import ndtr

import jaxspc as spc

with (Path(__file__).parents[1] / "reference" / "spc_pages.csv").open() as stream:
    ROWS = list(csv.DictReader(stream))
# In the table's order, neighbours share compiled programs.
PAGES = list(dict.fromkeys(row["page"] for row in ROWS))
QUICK = {row["page"] for row in ROWS if row["family"] == "cusum"}

SAMPLES = np.arange(1.0, 1001)


class DefectiveEwma(spc.Chart):
    """Of the share outside -3 to 3 that a sample's mean implies."""

    lam: float = spc.parameter(above=0, at_most=1)
    upper: float = spc.parameter(above=0)

    def recursion(self):
        def update(average, x):
            return (1 - self.lam) * average + self.lam * (ndtr(-3 - x) + ndtr(x - 3))

        return spc.Recursion(update, upper=self.upper, start=2 * ndtr(-3.0), barrier=2 * ndtr(-3.0))


class EstimatedDefectiveEwma(spc.Chart):
    """The same from the mean and the variance of five values."""

    lam: float = spc.parameter(above=0, at_most=1)
    upper: float = spc.parameter(above=0)

    def recursion(self):
        def update(state, pair):
            mean, sd = pair[0] / 5**0.5, pair[1] ** 0.5
            outside = ndtr((-3 - mean) / sd) + ndtr((mean - 3) / sd)
            return ((1 - self.lam) * state[0] + self.lam * outside,)

        return spc.VectorRecursion(update, start=(2 * ndtr(-3.0),), upper=(self.upper,))


class HeavyAR1(spc.TimeSeries):
    """With Student's t innovations, and variance 1."""

    phi: float = spc.parameter(above=-1, below=1)
    df: float = spc.parameter(above=2)

    def innovations(self, key, shape=()):
        return jax.random.t(key, self.df, shape) * ((1 - self.phi**2) * (1 - 2 / self.df)) ** 0.5

    def initial(self, key):
        return self.innovations(key, (20,)) @ self.phi ** jax.numpy.arange(20)

    def step(self, last, key):
        x = self.phi * last + self.innovations(key)
        return x, x


def test_every_page_on_run_lengths_has_a_row():
    assert len(PAGES) == 61


@pytest.mark.parametrize(
    "page", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in PAGES]
)
def test_agrees_with_spc(page):
    names = {name: getattr(spc, name) for name in spc.__all__} | globals()
    for row in ROWS:
        if row["page"] == page:
            expected = pytest.approx(float(row["value"]), rel=float(row["tolerance"]), abs=0)
            assert float(eval(row["jaxspc"], names)) == expected, row["jaxspc"]
