"""Writes docs/sample.csv, 60 made-up daily fill weights, and its picture docs/sample.png.

python -m experiments.make_sample
"""

from pathlib import Path

import numpy as np

from jaxspc.cli import main

DOCS = Path(__file__).parents[1] / "docs"
TARGET, SIGMA, DAYS, LAST_GOOD_DAY = 500.0, 2.0, 60, 45


def sample_text() -> str:
    """After day 45 the mean is higher by one standard deviation."""
    # RandomState's stream, unlike a Generator's, is fixed for good.
    weights = np.random.RandomState(2).normal(TARGET, SIGMA, DAYS)
    weights[LAST_GOOD_DAY:] += SIGMA
    dates = np.datetime64("2026-03-02") + np.arange(DAYS)
    return "date,weight\n" + "".join(f"{d},{w:.1f}\n" for d, w in zip(dates, weights, strict=True))


if __name__ == "__main__":
    data, picture = str(DOCS / "sample.csv"), str(DOCS / "sample.png")
    Path(data).write_text(sample_text())
    main(["monitor", data, "--baseline=40", "--plot", picture])
