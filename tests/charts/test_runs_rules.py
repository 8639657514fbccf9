import itertools
import json

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxspc as spc
from jaxspc.charts.rule_names import rule_named
from jaxspc.cli import main
from jaxspc.exact.one_d.automaton import transitions

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def in_a_row(length, holds):
    return lambda z: len(z) >= length and holds(z[-length:])


def of_last(hits, window, sigmas):
    return lambda z: any(
        s * z[-1] > sigmas and np.sum(s * z[-window:] > sigmas) >= hits for s in (1, -1)
    )


# Each rule as its source words it: whether the last of these points completes the pattern.
DEFINITIONS = {
    "nelson-2": of_last(9, 9, 0),
    "nelson-3": in_a_row(6, lambda z: (np.diff(z) > 0).all() or (np.diff(z) < 0).all()),
    "nelson-4": in_a_row(14, lambda z: (np.diff(z)[1:] * np.diff(z)[:-1] < 0).all()),
    "nelson-5": of_last(2, 3, 2),
    "nelson-6": of_last(4, 5, 1),
    "nelson-7": in_a_row(15, lambda z: (abs(z) <= 1).all()),
    "nelson-8": in_a_row(8, lambda z: (abs(z) > 1).all() and z.min() < 0 < z.max()),
    "2-2s": of_last(2, 2, 2),
    "r-4s": in_a_row(2, lambda z: z.min() < -2 and z.max() > 2),
    "4-1s": of_last(4, 4, 1),
    "10x": of_last(10, 10, 0),
    "3of7-1.5s": of_last(3, 7, 1.5),
    "run:40": of_last(40, 40, 0),
    "moving-range": in_a_row(2, lambda z: round(np.ptp(z), 6) > 3.686),
}


def eventful():
    """Stretches of every kind of pattern, rounded so that ties occur."""
    noise = np.random.default_rng(3).normal(size=(7, 120))
    swing = (-1.0) ** np.arange(120)
    stretches = [
        2 * noise[0],
        0.4 * noise[1],
        1.5 + 0.5 * noise[2],
        -1 + noise[3],
        1.6 * swing + 0.4 * noise[4],
        2 * np.sin(np.arange(120) / 3) + 0.15 * noise[5],
        np.sign(noise[6]) * 1.4,
    ]
    return np.concatenate(stretches).round(1)


def test_each_rule_fires_where_its_definition_says():
    z = eventful()
    dynamics = spc.Shewhart(3, runs=list(DEFINITIONS), center=50, scale=2).recursion()

    def step(state, x):
        state = dynamics.step(state, x, 1)
        return state, {one.name: sum(one.signals()) for one in dynamics.tracks(state, 1)}

    start = jax.tree.map(np.asarray, dynamics.initial())
    fired = jax.lax.scan(step, (np.float64(start[0]), start[1]), 50 + 2 * z)[1]
    for name, holds in DEFINITIONS.items():
        title = rule_named(name).title
        expected = [end for end in range(len(z)) if holds(z[: end + 1])]
        found = np.flatnonzero(fired[f"upper {title}"] + fired[f"lower {title}"]).tolist()
        assert found == expected != [], name


@pytest.mark.parametrize(
    "names",
    [
        ["2-2s", "r-4s", "4-1s", "10x"],
        ["nelson-5", "nelson-6", "3of7-1.5s"],
        ["nelson-7", "nelson-8"],
    ],
    ids=["westgard", "windows", "zone c"],
)
def test_the_automaton_signals_with_the_definitions(names):
    table = transitions(tuple(spc.Shewhart(3, runs=names).recursion().watches()))
    edges = sorted({0, 3, *(edge for name in names for edge in rule_named(name).pattern.edges())})
    points, state, signals = [], 0, 0
    for z in eventful().clip(-2.9, 2.9):
        points.append(z)
        state = table[state, len(edges) - 1 + int(np.sign(z)) * np.searchsorted(edges, abs(z))]
        assert (state < 0) == any(DEFINITIONS[name](np.array(points)) for name in names)
        if state < 0:
            points, state, signals = [], 0, signals + 1
    assert signals > 10


def test_signals_name_their_rules():
    x = [10.2, 9.6, 10.1, 9.8, 8.9, 9.2, 9.5, 9.9, 10.3, 10.7, 11.1, 9.7, 10.4]
    x += [10.3, 10.6, 10.2, 10.5, 10.4, 10.3, 9.5, 12.2, 12.3, 9.9, 7.7, 12.4]
    chart = spc.Shewhart(3, runs=[2, "trend:7", "run:7", "moving-range"])
    signals = spc.monitor(chart, x, target=10, sigma=1).signals
    assert [(one.sample, one.statistic) for one in signals] == [
        (11, "upper trend of 7"),
        (19, "upper run of 7"),
        (22, "upper rule 2"),
        (25, "upper moving range"),
    ]
    assert signals[-1].value == pytest.approx(4.7)


def test_two_in_a_row_agrees_with_spc():
    # xshewhartrunsrules.arl(mu, c, type = "15") of spc 0.6.7
    mu, c, expected = np.transpose(
        [
            (0, 1, 278.044589351),
            (0.4, 1, 134.169964644),
            (1, 1, 25.6122102817),
            (3, 1, 1.70396869185),
            (0, 1.1, 756.273742062),
            (-1, 0.9, 14.5657167329),
        ]
    )
    assert spc.arl(spc.Shewhart(3 * c, runs="2-2s"), mu) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("length", "mean"), [(7, 0.5), pytest.param(400, 2.5, marks=pytest.mark.slow)]
)
def test_a_run_of_any_length_has_the_waiting_time_of_a_success_run(length, mean):
    p = norm.cdf(mean)
    chart = spc.Shewhart(30, sided="upper", runs=f"run:{length}")
    assert spc.arl(chart, mean) == pytest.approx((p**-length - 1) / (1 - p), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("runs", ["westgard", [f"nelson-{n}" for n in (2, 5, 6, 7, 8)]])
def test_exact_arls_of_rule_sets_agree_with_simulation(runs):
    chart = spc.Shewhart(3, runs=runs)
    simulated = spc.simulate(chart, key=0, runs=40_000)
    assert abs(spc.arl(chart) - simulated.mean) < 4 * simulated.stderr


@pytest.mark.parametrize("runs", ["nelson", "trend:7", "moving-range", "run:5000", "15of30x"])
def test_rules_without_a_small_automaton_ask_for_simulation(runs):
    with pytest.raises(ValueError, match="takes simulation"):
        spc.arl(spc.Shewhart(3, runs=runs))


def test_spellings_of_the_same_rules_make_the_same_chart(tmp_path):
    for spellings in (
        ["westgard", "Westgard 1-3s, 2_2s, R4s, 4:1s, 10-x", ("10x", "41s", "R_4s", 15)],
        ["western electric", "4,3,2,1", np.array([2.0, 3.0, 4.0])],
        ["run:7,trend:7,nelson-2", ["Run of 7", "7T", "Nelson2"]],
    ):
        for one, other in itertools.pairwise(spc.Shewhart(3, runs=one) for one in spellings):
            assert one == other
    spc.save(one, tmp_path / "chart.json")
    assert spc.load(tmp_path / "chart.json") == one


@pytest.mark.parametrize("runs", ["nelson-9", "run:1", "3of2-1s", "2-4s", "2of99-1s", 2.5, None])
def test_unknown_rules_are_refused(runs):
    with pytest.raises(ValueError, match=r"Shewhart\.runs must list"):
        spc.Shewhart(3, runs=runs)


def test_the_command_takes_named_rules_at_three_sigma(tmp_path, capsys):
    (tmp_path / "x.csv").write_text("x\n-2.1\n2.1\n")
    flags = ["--target=0", "--sigma=1", "--runs=westgard,moving-range", "--json"]
    assert main(["monitor", str(tmp_path / "x.csv"), *flags]) == 0
    [signal] = json.loads(capsys.readouterr().out)["signals"]
    assert (signal["sample"], signal["statistic"]) == (2, "upper Westgard R-4s")
