"""
A multivariate process
======================

A reactor's temperature, pressure and flow move together. From sample 241 of these made-up data
the pressure reads high by 0.6 of its standard deviation. Each variable still looks ordinary, but
the three no longer fit one another.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxspc as spc

correlation = np.array([[1, 0.9, 0.5], [0.9, 1, 0.5], [0.5, 0.5, 1]])
noise = np.random.RandomState(0).normal(size=(280, 3)) @ np.linalg.cholesky(correlation).T
shift = np.array([0, 0.6, 0])
noise[240:] += shift
readings = pd.DataFrame([180, 12, 40] + noise * [2, 0.3, 1.5])
readings.columns = ["temperature", "pressure", "flow"]

# %%
# A MEWMA takes the mean and the covariance from the first 200 rows. Its lower panel shows which
# variables are behind a signal: here the pressure is high for the temperature, or the temperature
# low for the pressure.

result = spc.monitor(spc.Mewma(lam=0.1), readings, baseline=200, arl0=500)
print(result.summary())
result.plot()
plt.show()

# %%
# The fault lies across the correlation, so its Mahalanobis distance is more than twice its size.
# That distance is all that the run length depends on.

distance = np.sqrt(shift @ np.linalg.solve(correlation, shift))
process = spc.MultivariateNormal(3)
charts = {
    "MEWMA": spc.calibrate(spc.Mewma(lam=0.1), 500, process=process),
    "Hotelling's T²": spc.calibrate(spc.Hotelling(), 500, process=process),
}
ax = spc.plot_arl(charts, np.linspace(0, 4, 33), process=process)
ax.axvline(distance, color="0.5", linestyle="--")
ax.set_xlabel(f"Mahalanobis distance (dashed: this fault, {distance:.2f})")
plt.show()

# %%
# The MEWMA is far quicker here. Only for gross faults does T² overtake it.
