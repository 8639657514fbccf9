"""
A chart of one's own
====================

A sensor gives a wild reading now and then, and a CUSUM takes each for a shift. A CUSUM that caps
what one reading may add should not. It takes one class to find out.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxspc as spc


class CappedCusum(spc.Chart):
    k: float = spc.parameter(at_least=0)
    cap: float = spc.parameter(above=0)
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.Recursion(
            lambda total, x: total + jnp.minimum(x, self.cap) - self.k, upper=self.h, barrier=0.0
        )


# %%
# Calibration and exact ARLs follow from the update. On clean data the cap costs little for a
# small shift. For a large one it costs a sample or two, since no reading can signal alone.

charts = {
    "plain": spc.calibrate(spc.Cusum(k=0.5), arl0=370),
    "capped at 2": spc.calibrate(CappedCusum(k=0.5, cap=2), arl0=370),
}
spc.plot_arl(charts, np.linspace(0, 4, 33))
plt.show()

# %%
# A process of one's own needs only ``sample`` to be simulated. Here one reading in a hundred has
# ten times the usual noise.


class Glitchy(spc.Process):
    mean: float = spc.parameter(default=0.0)

    def sample(self, key, shape):
        pick, noise = jax.random.split(key)
        sd = 1 + 9 * jax.random.bernoulli(pick, 0.01, shape)
        return self.mean + sd * jax.random.normal(noise, shape)


for name, chart in charts.items():
    runs = spc.simulate(chart, Glitchy(), key=0, runs=5000)
    print(f"{name}: a false alarm every {runs.mean:.0f} ± {runs.stderr:.0f} samples")

# %%
# ``monitor`` takes the new chart too. These readings have a glitch at sample 20, and a true shift
# from sample 61.

readings = np.random.RandomState(1).normal(size=80)
readings[19] += 9
readings[60:] += 1

for name, chart in charts.items():
    result = spc.monitor(chart, readings, target=0, sigma=1)
    print(f"{name}: first signal at sample {result.signals[0].sample}")
result.plot()
plt.show()
