"""
A deployed model's error rate
=============================

Each day some of a classifier's predictions are checked, more on weekdays than at weekends. It
was wrong on 4% of them at first. In these made-up data the inputs change after day 90, and the
error rate becomes 5.5%.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxspc as spc

random = np.random.RandomState(4)
days = np.datetime64("2026-01-05") + np.arange(120)
checked = random.poisson(np.where(np.is_busday(days), 200, 60))
errors = random.binomial(checked, np.where(np.arange(120) < 90, 0.04, 0.055))
data = {"data": errors, "out_of": checked, "labels": days, "baseline": 60}

# %%
# With no chart given, ``change_to`` designs the CUSUM that finds a rise to 6% soonest. ``arl0``
# asks for one false alarm a year.

cusum = spc.monitor(None, **data, change_to=0.06, arl0=365)
print(cusum.summary())
cusum.plot()
plt.show()

# %%
# The usual dashboard is a p chart, whose limit follows each day's count. At the same rate of
# false alarms it has to wait for one very bad day.

dashboard = spc.monitor(spc.Shewhart(sided="upper"), **data, arl0=365)
print(dashboard.summary().splitlines()[0])
dashboard.plot()
plt.show()

# %%
# That was one run. How many days does each chart take on average, if 200 predictions are checked
# each day? Counts move the ARL in steps, so both limits are randomised to meet 365 exactly.

usual, rates = spc.Binomial(200, 0.04), [0.04, 0.05, 0.06, 0.08]
k = round(float(spc.likelihood_ratio_k(usual, 0.06)), 1)
print("error rate", *(f"{rate:6.0%}" for rate in rates))
for name, chart in {"CUSUM": spc.Cusum(k), "p chart": spc.Shewhart(sided="upper")}.items():
    chart = spc.calibrate(spc.Randomised(chart), 365, process=usual)
    print(f"{name:10}", *(f"{arl:6.1f}" for arl in spc.arl(chart, spc.Binomial(200, rates))))
