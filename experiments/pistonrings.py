"""The last exercise of Brown's CUSUM lecture: the ARL at a 1.5 sigma shift for the piston rings.

    python -m experiments.pistonrings pistonrings.txt

The data are Montgomery's, as R's qcc ships them, and are not part of this project. In R:
data(pistonrings, package = "qcc"); write.table(pistonrings, "pistonrings.txt", row.names = FALSE)
"""

import argparse

import numpy as np

import jaxspc as spc
from jaxspc.cli.output import print_table
from jaxspc.io.files import read_samples

SHIFT, BASELINE = 1.5, 25


def main(path: str) -> None:
    samples = read_samples(path, values=["diameter"], subgroup="sample").samples
    chart = spc.Cusum(k=0.5, h=5, sided="two")
    result = spc.monitor(chart, samples, baseline=BASELINE)
    print(result.summary())

    # The lecture does not say whose sigma it means, so both readings are given.
    shifts = SHIFT * np.array([1, np.sqrt(result.baseline.size)])
    print(f"\nARL at a shift of {SHIFT} sigma in either direction:")
    print_table(
        {
            "sigma of": ["a subgroup mean", "one ring"],
            "shift, mm": SHIFT * result.sigma * np.array([result.baseline.size**-0.5, 1]),
            "Siegmund": spc.siegmund_arl(chart.k, chart.h, shifts, sided="two"),
            "exact": spc.arl(chart, shifts),
            "over baselines": spc.estimated_arl(chart, shifts, **result.baseline.plan()).mean,
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", help="the data, with columns diameter and sample")
    main(parser.parse_args().path)
