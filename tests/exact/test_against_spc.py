"""Values from R's spc, written by experiments/spc_reference.R."""

import pytest

import jaxspc as spc

FAMILIES = [
    *("cusum", "distribution", "ewma", "reflected ewma", "exact limits", "crosier"),
    *("shiryaev-roberts", "runs rules", "drift", "delay", "student t", "variance"),
    *("exponential", "poisson", "poisson ewma"),
]


def test_the_table_is_whole(reference):
    rows = reference("spc.csv")
    assert len(rows) >= 300
    assert {row["family"] for row in rows} == set(FAMILIES)


@pytest.mark.parametrize("family", FAMILIES)
def test_agrees_with_spc(family, reference):
    names = {name: getattr(spc, name) for name in spc.__all__}
    for row in reference("spc.csv"):
        if row["family"] == family:
            expected = pytest.approx(float(row["value"]), rel=float(row["tolerance"]), abs=0)
            assert eval(row["jaxspc"], names) == expected, row["jaxspc"]


def test_a_shifted_student_t_where_spc_ignores_the_shift():
    assert spc.arl(spc.Cusum(0.5, 4), spc.StudentT(5, 1)) == pytest.approx(8.0363404, rel=1e-7)
