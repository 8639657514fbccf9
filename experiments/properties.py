"""Runs the laws of tests/properties on a draw of any size, and prints each case that breaks one.

python -m experiments.properties --structures 200 --seed 1
python -m experiments.properties "ewma upper gamma steady" --laws units,jit
"""

import argparse
import time
import traceback
import warnings

import numpy as np

from tests.properties.laws import LAWS, Study
from tests.properties.questions import QUESTIONS
from tests.properties.subjects import CHARTS, DATA

COUNTS = ["poisson", "binomial", "negative-binomial", "geometric"]
# These laws need no programs but those that give the answers, or few.
CHEAP = ["answered", "reference", "units", "mirror"]
# The charts that have data of their own, and those that have no centre to put on other data.
OWN_DATA = {
    "joint": ["mean-and-variance"],
    "risk-adjusted": ["risks"],
    **{c: ["variance", "gamma", "weibull", "log-normal"] for c in ("log-ewma", "power-ewma")},
    **{chart: ["vectors"] for chart in ("hotelling", "mewma", "mcusum")},
    **{chart: COUNTS for chart in ("randomised", "randomised-band")},
    **{chart: ["normal", "t"] for chart in ("shewhart-cusum", "dual", "roberts", "adaptive-cusum")},
    **{chart: ["normal", "t"] for chart in ("double-ewma", "two-sums", "roberts-barrier")},
}
NUMBERS = [data for data in DATA if data not in ("mean-and-variance", "risks", "vectors")]
ONE_SIDED = ("ewma-barrier", "own-sum", "dual", "roberts", "adaptive-cusum", "risk-adjusted")
ONE_SIDED += ("roberts-barrier",)


def titles(count, random):
    for chart in np.resize(random.permutation(list(CHARTS)), count):
        sides = ["upper", "lower", "two"][: 1 if chart == "own-sum" else 3 - (chart in ONE_SIDED)]
        question = "ats" if "vsi" in chart else random.choice(list(QUESTIONS))
        if question == "design" and chart not in ("cusum", "ewma", "crosier", "mewma"):
            question = "calibrate"
        data = random.choice(OWN_DATA.get(chart, NUMBERS))
        if data == "listed" and "slope" in question:
            # A few listed values leave steps in the ARL, and no slope.
            question = "arl"
        yield f"{chart} {random.choice(sides)} {data} {question}"


class Limited(Study):
    """A law draws cases for so many `seconds` of CPU after its first, which compiles."""

    seconds, began = np.inf, ()

    def is_over(self):
        self.began = (*self.began[:2], time.process_time())
        return self.began[-1] - self.began[:2][-1] > self.seconds

    def affords(self, count):
        began = time.process_time()
        self.answer(self.trials[self.answered[0]])
        return count * (time.process_time() - began) < 5 * self.seconds


def examine(title, laws, given):
    """The count of faults. The line that it prints gives each law's cases and seconds of CPU."""
    study, faults, spent = Limited(title, given.numbers, given.seed), 0, []
    for name in laws:
        began = time.process_time()
        study.seconds, study.began, study.checks = given.seconds, (), 0
        try:
            broken = list(LAWS[name](study))
        except Exception:
            broken = [traceback.format_exc(limit=-4)]
        if any("no exact method" in reason for reason in study.refusals.values()):
            print(f"{title}: has no exact method")
            return 0
        for line in broken[:3]:
            print(f"  FAULT {title}, {name} ({len(broken)}): {line}")
        faults += len(broken)
        spent.append(f"{name} {study.checks} in {time.process_time() - began:.1f} s")
        if not study.answered:
            break
    print(f"{title}: {len(study.answered)} of {len(study.answers)} answered", *spent, sep="; ")
    return faults


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("titles", nargs="*", help="a chart, a side, the data and a question")
    parser.add_argument("--structures", type=int, default=100, help="drawn if no title is given")
    parser.add_argument("--numbers", type=int, default=24, help="cases of each structure")
    parser.add_argument("--laws", default=",".join(LAWS))
    parser.add_argument("--costly", type=int, help="draw only so many of the laws that compile")
    parser.add_argument("--seconds", type=float, default=30, help="of CPU, for a law's cases")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    random, named, faults = np.random.default_rng(given.seed), given.laws.split(","), 0
    for title in given.titles or list(titles(given.structures, random)):
        costly = random.permutation([law for law in named if law not in CHEAP])[: given.costly]
        faults += examine(title, [law for law in named if law in CHEAP or law in costly], given)
    raise SystemExit(f"{faults} faults" if faults else 0)


if __name__ == "__main__":
    main()
