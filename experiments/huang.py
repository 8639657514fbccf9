"""Table 1 of Huang, Shu and Jiang: the best k at ARL0 = 400, with weight 1 + shift^2."""

import jaxspc as spc
from jaxspc.cli.output import print_table

# The prior, and the paper's k by false position and by simulation. Its 0.5 in TN is a variance.
PUBLISHED = {
    "U[0.5, 4]": (spc.Uniform(0.5, 4), 0.8211, 0.79),
    "T[0.5, 1.5, 4]": (spc.Triangular(0.5, 1.5, 4), 0.8439, 0.83),
    "T[0.5, 3, 4]": (spc.Triangular(0.5, 3, 4), 1.058, 1.07),
    "TN[2.25, 0.5]": (spc.TruncatedNormal(2.25, 0.5**0.5, 0.5, 4), 0.9771, 0.97),
}


def main() -> None:
    priors, exact, simulated = zip(*PUBLISHED.values(), strict=True)
    best = [spc.design(spc.Cusum(), 400, prior, lambda shift: 1 + shift**2) for prior in priors]
    print_table(
        {
            "prior": list(PUBLISHED),
            "published k": exact,
            "published k, simulated": simulated,
            "k": [f"{one.chart.k:.6f}" for one in best],
            "h": [f"{one.chart.h:.6f}" for one in best],
            "EWARL": [f"{one.objective:.6f}" for one in best],
        }
    )


if __name__ == "__main__":
    main()
