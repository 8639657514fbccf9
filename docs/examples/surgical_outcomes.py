"""
Surgical outcomes
=================

A death after a hopeless operation says little about the surgeon, and one after a routine
operation says more. A risk-adjusted CUSUM weighs each outcome against its predicted risk.

These 2,000 patients are made up. From number 1,601 the odds of death are 2.5 times as high.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import jaxspc as spc

random = np.random.RandomState(3)
score = random.gamma(1.2, 8, 2000).round()
worse = np.log(2.5) * (np.arange(2000) >= 1600)
died = random.uniform(size=2000) < expit(-3.8 + 0.08 * score + worse)

# %%
# The risk model may come from any tool. This is a logistic regression on the first 1,200.

x = np.c_[np.ones(2000), score]


def deviance(coefficients):
    log_odds = x[:1200] @ coefficients
    return np.sum(np.logaddexp(0, log_odds) - died[:1200] * log_odds)


risk = expit(x @ minimize(deviance, [0, 0]).x)

# %%
# The chart looks for doubled odds. Its limit gives one false alarm in 5,000 operations on
# patients like those of the baseline.

result = spc.monitor(spc.RiskAdjustedCusum(2), died, risk=risk, baseline=1200, arl0=5000)
print(result.summary())
result.plot()
plt.show()

# %%
# How soon would it find other changes? And would the same limit serve a unit whose patients are
# sicker, or healthier? ``RiskMix`` is the process of such patients.

odds = np.linspace(1, 4, 13)
units = {"healthier half": risk < np.median(risk), "all": risk > 0}
units["sicker half"] = ~units["healthier half"]

figure, ax = plt.subplots(layout="constrained")
for name, patients in units.items():
    arl = spc.arl(result.chart, spc.RiskMix(risk[patients], odds_ratio=odds))
    ax.semilogy(odds, arl, label=name)
    print(f"{name}: a false alarm every {arl[0]:,.0f} operations")
ax.set(xlabel="true odds ratio", ylabel="operations until a signal")
ax.legend(title="patients")
plt.show()

# %%
# It would not: each unit needs a limit for its own mix. Where the mix changes over time,
# ``dynamic=True`` sets the limit patient by patient.
