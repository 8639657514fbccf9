"""
A sweep and its heat map
========================

What does it cost to tune a CUSUM for the wrong shift? This sweep tries each ``k`` against each
true shift, at one and the same rate of false alarms.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxspc as spc

# %%
# ``sweep`` takes a verb's name, or any function of the grid's arrays. The best ``k`` for a shift
# is half of it, which gives a yardstick.


def delays(k, shift):
    arl = spc.arl(spc.calibrate(spc.Cusum(k), 370), shift)
    best = spc.arl(spc.calibrate(spc.Cusum(shift / 2), 370), shift)
    return {"arl": arl, "ratio": arl / best}


grid = {"k": np.linspace(0.1, 1.5, 57), "shift": np.linspace(0.25, 3, 56)}
result = spc.sweep(delays, over=grid)

ax = result.plot("ratio")
ax.plot(grid["shift"] / 2, grid["shift"], "w--", label="k = shift / 2")
ax.set_title("ARL over that of the best k")
ax.legend(facecolor="0.8")
plt.show()

# %%
# Each result is an xarray ``DataArray``. Which ``k`` has the smallest loss at its worst shift?

worst = result["ratio"].max("shift")
print(f"k = {worst.idxmin():.3f} is never more than {worst.min() - 1:.0%} slower than the best")

# %%
# A named verb can add its gradients. This is the in-control ARL for each ``k`` and ``h``.

grid = {"k": np.linspace(0.25, 1, 31), "h": np.linspace(1, 6, 41)}
result = spc.sweep("arl", spc.Cusum(), over=grid, gradients=["h"])
print(f"at k = 0.5 and h = 4, dARL/dh = {result['darl_dh'].sel(k=0.5, h=4):.1f}")

ax = result.plot("arl")
line = ax.contour(grid["k"], grid["h"], result["arl"].T, levels=[100, 370, 1000], colors="w")
ax.clabel(line)
plt.show()
