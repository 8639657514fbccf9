"""
How much do a design's assumptions matter?
==========================================

A CUSUM promises one false alarm in 370 samples, if the data are as assumed. Derivatives tell
which assumption that promise leans on, and exact ARLs tell how far the derivatives reach.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxspc as spc

charts = {f"k = {k}": spc.calibrate(spc.Cusum(k=k), arl0=370) for k in (0.25, 0.5, 1.0)}

# %%
# The gradient in a process is a process whose fields hold the derivatives. Divided by the ARL,
# they give the change in per cent for an error of 0.01 in the assumed mean or sd.

for name, chart in charts.items():
    arl, slope = jax.value_and_grad(spc.arl, argnums=1)(chart, spc.Normal(0.0, 1.0))
    print(f"{name:8}  mean {slope.mean / arl:+.1f}%  sd {slope.sd / arl:+.1f}%")

# %%
# A small ``k`` leans on the mean, and a large one on the standard deviation. Larger errors take
# one batched call each. So do heavy tails: Student's t, scaled to the same variance.

mean, sd, df = np.linspace(-0.1, 0.3, 21), np.linspace(0.9, 1.3, 21), np.arange(4, 31)
departures = {
    "true mean": (mean, spc.Normal(mean=mean)),
    "true standard deviation": (sd, spc.Normal(sd=sd)),
    "degrees of freedom of t": (df, spc.StudentT(df, scale=np.sqrt((df - 2) / df))),
}

figure, axes = plt.subplots(1, 3, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, (label, (values, process)) in zip(axes, departures.items(), strict=True):
    for name, chart in charts.items():
        ax.plot(values, spc.arl(chart, process), label=name)
    ax.axhline(370, color="0.5", linestyle="--", label="promised")
    ax.set(xlabel=label, yscale="log")
ticks = [30, 100, 370, 1000]
axes[0].set_yticks(ticks, labels=ticks)
axes[0].set_ylabel("samples between false alarms")
axes[2].legend()
plt.show()

# %%
# The design itself is differentiable. If the shifts that matter run from 0.5 to 2, how does the
# best ``k`` move with either end of that range?


def best_k(prior):
    return spc.design(spc.Cusum(), arl0=370, shifts=prior).chart.k


k, slope = jax.value_and_grad(best_k)(spc.Uniform(0.5, 2.0))
print(f"k = {k:.3f}, dk/dlow = {slope.low:.3f}, dk/dhigh = {slope.high:.3f}")

# %%
# The smallest shift that matters decides ``k``, so that is the one to get right.
