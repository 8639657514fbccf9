"""Draws users' updates, and counts the exact ARLs that a NumPy simulation finds right or wrong.

python -m experiments.own_updates --forms 60 --cases 40
python -m experiments.own_updates "sum clip upper normal" --show refused
"""

import argparse
import time
from collections import Counter

import numpy as np

from tests.properties.updates import Form, Outcome, draw_form, judge


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("titles", nargs="*", help="a rule, a score, the limits and the data")
    parser.add_argument("--forms", type=int, default=60, help="drawn if no title is given")
    parser.add_argument("--cases", type=int, default=40, help="of each form")
    parser.add_argument("--seconds", type=float, default=np.inf, help="of CPU, for one form")
    parser.add_argument("--show", nargs="*", default=[], help="verdicts to print besides wrong")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    random, total = np.random.default_rng(given.seed), Counter()
    forms = [Form(*title.split()) for title in given.titles]
    for index, form in enumerate(forms or [draw_form(random) for _ in range(given.forms)]):
        began, verdicts = time.process_time(), Counter()
        for case in range(given.cases):
            try:
                outcome = judge(form, (given.seed, index, case))
            except Exception as crash:
                outcome = Outcome("wrong", f"{' '.join(form)}, case {case}: {crash!r}")
            verdicts[outcome.verdict] += 1
            if outcome.verdict in ("wrong", *given.show):
                print(f"  {outcome.verdict}: {outcome.detail}")
            if time.process_time() - began > given.seconds:
                break
        total += verdicts
        print(*form, dict(verdicts), f"{time.process_time() - began:.0f} s", flush=True)
    print("in all:", dict(total))
    raise SystemExit(f"{total['wrong']} wrong" if total["wrong"] else 0)


if __name__ == "__main__":
    main()
