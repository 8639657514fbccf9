"""Charts as a user would write them, which several test files share."""

import jaxspc as spc


class DoubleEwma(spc.Chart):
    lam: float = spc.parameter(above=0, at_most=1)
    h: float = spc.parameter(above=0)

    def recursion(self):
        def update(state, x):
            once = (1 - self.lam) * state[0] + self.lam * x
            return once, (1 - self.lam) * state[1] + self.lam * once

        limits = {"lower": (None, -self.h), "upper": (None, self.h)}
        return spc.VectorRecursion(update, start=(0.0, 0.0), **limits)


class TwoSums(spc.Chart):
    """`Cusum(k, h, sided="two")`, whose exact values are known."""

    k: float = spc.parameter(at_least=0)
    h: float = spc.parameter(above=0)

    def recursion(self):
        return spc.VectorRecursion(
            lambda sums, x: (sums[0] + x - self.k, sums[1] - x - self.k),
            start=(0, 0),
            upper=(self.h, self.h),
            barrier=(0, 0),
        )
