import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxspc as spc
from jaxspc.io.in_memory import as_samples
from jaxspc.monitoring.history import extended_history, new_samples

COUNT = 400
X = np.random.default_rng(0).normal(500, 2, COUNT).round(1)
DAYS = pd.date_range("2026-03-01", periods=COUNT)
KEYS = {
    "dates": {"date": DAYS},
    "written dates": {"date": DAYS.strftime("%d/%m/%Y")},
    "numbers": {"sample": range(1, COUNT + 1)},
    "names": {"lot": [f"L{i}" for i in range(COUNT)]},
    "none": {},
}


@pytest.fixture(params=KEYS)
def frame(request):
    return pd.DataFrame({**KEYS[request.param], "weight": X})


def rows(frame):
    return as_samples(frame.reset_index(drop=True))


def after(*frames):
    """What has been seen after these runs, and the values that were new in them."""
    seen, values = None, []
    for frame in frames:
        new = new_samples(rows(frame), seen)
        seen, values = extended_history(seen, new, len(values)), values + new.values.tolist()
    return seen, values


@pytest.mark.parametrize(
    "spans",
    [
        [(0, 8), (0, 45), (0, 45), (0, 46), (0, 300), (0, COUNT)],
        [(0, 45), (45, 46), (46, 300), (46, 300), (0, COUNT)],
        [(0, 200), (10, 210), (180, COUNT)],
    ],
    ids=["grown", "only new", "window"],
)
def test_each_row_counts_once(frame, spans):
    seen, values = after(*(frame[begin:end] for begin, end in spans))
    assert values == X.tolist()
    assert seen.digest == after(frame)[0].digest


@pytest.mark.parametrize("at", [1, 100, 299])
@pytest.mark.parametrize("change", ["edited", "deleted", "inserted"])
def test_a_changed_past_is_refused(frame, change, at):
    seen, _ = after(frame[:300])
    changed = {
        "edited": frame.assign(weight=X + 0.1 * (np.arange(COUNT) == at)),
        "deleted": frame.drop(at),
        "inserted": pd.concat([frame[:at], frame[-1:], frame[at:]]),
    }[change]
    with pytest.raises(ValueError, match="the past has changed"):
        new_samples(rows(changed), seen)


def test_the_refusal_names_the_sample():
    frame = pd.DataFrame({"date": DAYS, "weight": X})
    seen, _ = after(frame[:45])
    with pytest.raises(ValueError, match=r"first at sample 31 \(2026-03-31\)"):
        new_samples(rows(frame.assign(weight=X + (np.arange(COUNT) == 30))), seen)
    for other in (
        frame[:30],
        frame.assign(weight=X + 1),
        frame[44:].assign(weight=1.0),
        frame[::-1],
    ):
        with pytest.raises(ValueError, match="the past has changed"):
            new_samples(rows(other), seen)


def test_new_rows_that_look_like_old_ones_are_new():
    random = np.random.default_rng(1)
    for size in (1, 2, 7, 30):
        for labels in ({}, {"sample": range(1, size + 1)}):
            counts = random.poisson(0.5 if size < 30 else 2, (25, size))
            _, values = after(*(pd.DataFrame({**labels, "defects": day}) for day in counts))
            assert values == counts.ravel().tolist()
    shifts = pd.DataFrame({"date": DAYS[:10].repeat(3), "weight": X[:30]})
    assert after(shifts[:20], shifts[20:])[1] == X[:30].tolist()


def test_a_bare_array_is_always_new():
    again = new_samples(as_samples(X), extended_history(None, as_samples(X), 0))
    assert len(again) == COUNT
    assert "taken as new" in again.warnings[0]


def test_subgroups_and_another_spelling_of_the_dates():
    wide = pd.DataFrame({"date": DAYS[:100], **{f"x{i}": X[i::4] for i in range(4)}})
    written = wide.assign(date=DAYS[:100].strftime("%b %d, %Y"))
    assert after(wide[:40], written, wide)[1] == X.tolist()


def test_it_is_saved_and_checked(frame, tmp_path):
    seen, _ = after(frame)
    spc.save(seen, tmp_path / "seen.json")
    assert spc.load(tmp_path / "seen.json") == seen
    with pytest.raises(ValueError, match="damaged"):
        dataclasses.replace(seen, latest="xyz")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_daily_runs_over_a_sheet_with_dates_written_ahead_equal_one_pass():
    chart, x = spc.Cusum(0.5, 5, sided="two"), X[:60] + 2 * (np.arange(60) >= 40)
    sheet = pd.DataFrame({"date": DAYS[:60], "weight": x})
    whole = spc.monitor(chart, sheet, target=500, sigma=2)
    state, signals = None, []
    for day in (20, 20, 43, 44, 60, 60):
        filled = sheet.assign(weight=np.where(np.arange(60) < day, x, np.nan))
        result = spc.monitor(chart, filled, target=500, sigma=2, state=state)
        state, signals = result.state, signals + result.signals
    assert [one[:7] for one in signals] == [one[:7] for one in whole.signals] != []
    assert state.samples == 60


def test_a_state_without_a_record_knows_a_grown_file_by_its_labels():
    chart, sheet = spc.Cusum(0.5, 5, sided="two"), pd.DataFrame({"date": DAYS, "weight": X})
    old = dataclasses.replace(spc.monitor(chart, sheet[:45], target=499, sigma=2).state, seen=None)
    for rows in (sheet[:100], sheet[45:100]):
        assert spc.monitor(chart, rows, state=old).values.tolist() == X[45:100].tolist()
