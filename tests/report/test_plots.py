from types import SimpleNamespace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxspc as spc
from jaxspc.io.canvas import save_plot

CUSUM = spc.Cusum(0.5, 5, sided="two")


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    [found] = [one for one in ax.lines if one.get_label() == label]
    return found.get_xydata()


class Geometric:
    def pmf(self, n):
        return 0.1 * 0.9 ** (n - 1.0)

    def quantile(self, p):
        return np.ceil(np.log1p(-p) / np.log(0.9))


def test_arl_profiles_show_the_ats_of_a_vsi_chart(ax):
    from scipy.stats import norm

    fixed, shifts = spc.Shewhart(3, sided="upper"), np.array([0.0, 1.0, 2.0])
    assert spc.plot_arl({"_fixed": fixed, "vsi": spc.Vsi(fixed, 0)}, shifts, ax=ax) is ax
    signal, inside = norm.sf(3 - shifts), norm.cdf(-shifts)
    assert line(ax, "_fixed")[:, 1] == pytest.approx(1 / signal)
    assert line(ax, "vsi")[:, 1] == pytest.approx((0.1 + 1.8 * inside) / signal)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_fixed", "vsi"]
    assert ax.get_ylabel() == "ARL or ATS"


def test_arl_profile_against_the_parameter_of_a_process(ax):
    spc.plot_arl(spc.Shewhart(3), [2, 4], process=spc.Exponential(2), ax=ax)
    assert ax.lines[0].get_ydata() == pytest.approx(np.exp([4, 2]))


def test_run_lengths_are_probabilities_of_all_runs(ax):
    lengths = np.array([1, 1, 2, 50])
    simulated = SimpleNamespace(lengths=lengths, censored=lengths == 50)
    spc.plot_run_length(Geometric(), simulated=simulated, fitted={"fit": Geometric()}, ax=ax)
    heights = ax.patches[0].get_data().values
    assert (heights[0], heights[1], heights.sum()) == (0.5, 0.25, 0.75)
    assert line(ax, "exact")[:2].ravel() == pytest.approx([1, 0.1, 2, 0.09])
    assert "1 cut off" in ax.patches[0].get_label()
    with pytest.raises(ValueError, match="got none"):
        spc.plot_run_length()


def test_the_design_is_marked_at_the_bottom_of_its_profile(ax):
    spc.plot_design(spc.design(spc.Cusum(), 400, spc.Uniform(0.5, 4)), ax)
    profile, [best] = (one.get_xydata() for one in ax.lines)
    assert ax.get_xlabel() == "k"
    assert profile[0, 0] < best[0] < profile[-1, 0]
    assert best[1] - 1e-9 <= np.nanmin(profile[:, 1]) < 1.01 * best[1]


def test_a_long_series_is_thinned_but_keeps_its_extremes_and_every_signal(ax):
    result = spc.monitor(CUSUM, np.random.default_rng(0).normal(size=50_000), target=0, sigma=1)
    assert result.plot(ax) is ax
    assert len(line(ax, "upper")) <= 3002
    assert line(ax, "upper")[:, 1].max() == result.statistics["upper"].max()
    assert line(ax, "signal")[:, 0].tolist() == [signal.sample for signal in result.signals] != []


def test_dollar_signs_stay_text(tmp_path):
    data = pd.Series([1.0, 9.0], ["$a^b$", "$\\bad{$"], name="$5 to $6")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save_plot(spc.monitor(CUSUM, data, target=0, sigma=1).plot, tmp_path / "chart.SVG")
    picture = (tmp_path / "chart.SVG").read_text(encoding="utf-8")
    assert ">$a^b$<" in picture
    assert ">$\\bad{$<" in picture


def test_an_unknown_extension_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"must end in one of \.png"):
        save_plot(print, tmp_path / "chart.bmp")
    assert not list(tmp_path.iterdir())
