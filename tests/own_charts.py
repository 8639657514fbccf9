"""Charts as a user would write them, which several test files share."""

import jaxspc as spc
from experiments.own_charts import DoubleEwma

__all__ = ["DoubleEwma", "TwoSums"]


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
