import datetime

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxspc as spc
from jaxspc.report.pictures import draw_figure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CUSUM = spc.Cusum(0.5, 5, sided="two")
UNIT = {"target": 0, "sigma": 1}
X = np.random.default_rng(5).normal(size=40)


def drawn(result, title=None):
    figure = Figure(layout="constrained")
    draw_figure(result, figure.add_subplot(), title)
    return figure


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_limits_zones_and_the_broken_rule_are_printed():
    result = spc.monitor(spc.Shewhart(3, runs=(2, 3, 4)), [10, 15, 15, 9, 3], target=10, sigma=2)
    figure = drawn(result)
    chart, spread = figure.axes
    assert figure.get_suptitle() == "Individuals chart"
    assert {"CL 10", "UCL 16", "LCL 4", "A", "B", "C"} <= set(texts(chart))
    assert {text.get_text(): text.xy for text in chart.texts if text.get_text().islower()} == {
        "a": (3, 15),
        "b": (5, 3),
    }
    assert any(text.get_text().startswith("a: rule 2") for text in figure.legends[0].get_texts())
    assert (spread.get_ylabel(), texts(spread)) == ("moving range", ["CL 2.257", "UCL 7.372"])


def test_an_impossible_limit_is_not_drawn():
    [chart] = drawn(spc.monitor(spc.Shewhart(3), [3, 5, 4], process=spc.Poisson(4))).axes
    assert texts(chart) == ["CL 4", "UCL 10"]
    assert min(line.get_ydata()[0] for line in chart.lines) >= 0


def test_a_logarithmic_axis_says_so():
    for shift, scale in ((0, "linear"), (30, "symlog")):
        chart = drawn(spc.monitor(CUSUM, X + shift, **UNIT)).axes[1]
        assert (chart.get_yscale(), "log scale" in chart.get_ylabel()) == (scale, bool(shift))


def test_phases_baselines_and_exclusions_are_marked():
    result = spc.monitor(CUSUM, X, phase=["one"] * 20 + ["two"] * 20, baseline="3-12", exclude=[5])
    figure = drawn(result, "Line 4")
    data = figure.axes[0]
    assert figure.get_suptitle() == "Line 4"
    assert {"one", "two"} <= set(texts(data))
    assert [(patch.get_x(), patch.get_width()) for patch in data.patches] == [(2.5, 10), (22.5, 10)]
    [cross] = (line for line in data.lines if line.get_label() == "excluded from baseline")
    assert cross.get_xydata().tolist() == [[5, X[4]]]


def test_streams_that_signal_come_first(tmp_path):
    many = spc.monitor(CUSUM, {"calm": 0 * X[:5], "<b>wild": X[:5] + 9}, **UNIT)
    titles = [ax.get_title("left") for ax in drawn(many).axes]
    assert titles == ["<b>wild: 5 signals", "calm: no signal"]
    many.report(tmp_path / "report.html", source="<i>.csv")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("<td>&lt;b&gt;wild") < page.index("<td>calm")
    assert "<b>" not in page
    assert "Data from &lt;i&gt;.csv" in page
    assert str(datetime.date.today().year) in page


def test_a_verdict_shows_itself_in_a_notebook():
    shown = spc.monitor(CUSUM, X, **UNIT)._repr_html_()
    assert "In control" in shown
    assert 'src="data:image/png;base64,' in shown
    assert "<body" not in shown
