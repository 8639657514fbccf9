"""Charts that are not built in, written as any user would write them."""

import jaxspc as spc


class DoubleEwma(spc.Chart):
    """An EWMA of an EWMA, which signals beyond `h`."""

    lam: float = spc.parameter(above=0, at_most=1)
    h: float = spc.parameter(above=0)

    def recursion(self) -> spc.VectorRecursion:
        def update(state: tuple, x: float) -> tuple:
            once = (1 - self.lam) * state[0] + self.lam * x
            return once, (1 - self.lam) * state[1] + self.lam * once

        limits = {"lower": (None, -self.h), "upper": (None, self.h)}
        return spc.VectorRecursion(update, start=(0.0, 0.0), **limits)
