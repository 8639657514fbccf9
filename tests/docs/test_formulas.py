"""The site's typesetter reads a formula as a person would."""

import re
from xml.etree import ElementTree

import pytest

import jaxspc as spc
from docs._site.formulas import mathml


def outline(formula):
    """The structure alone: `x^2` is `msup(x, 2)`."""

    def words(node):
        inside = [words(child) for child in node if child.tag != "mspace"]
        if node.tag in ("math", "mrow"):
            return "".join(inside)
        return f"{node.tag}({', '.join(inside)})" if inside else node.text

    return words(ElementTree.fromstring(mathml(formula)))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("a + b / c d", "a+mfrac(b, c)d"),
        ("(a + b) / f(c)^2", "mfrac(a+b, msup(f(c), 2))"),
        ("a (b + c) / d", "amfrac(b+c, d)"),
        ("sqrt(lam / 2) abs(x_(n+1))", "msqrt(mfrac(λ, 2))|msub(x, n+1)|"),
        ("head_start <= delta_min", "head_start≤msub(δ, min)"),
        ("sum_i s_i^2", "munder(∑, i)msubsup(s, i, 2)"),
    ],
)
def test_terms_group_as_they_read(formula, expected):
    assert outline(formula) == expected


@pytest.mark.parametrize("formula", ["(a + b", "a + b)", "(a]", "a_", "a $ b"])
def test_a_broken_formula_is_refused(formula):
    with pytest.raises(ValueError, match="the formula"):
        mathml(formula)


def test_every_definition_keeps_its_numbers():
    texts = "\n".join(getattr(spc, name).__doc__ for name in spc.__all__)
    formulas = "".join(re.findall(r"Definition:\n((?:.+\n)+)", texts)).splitlines()
    assert len(formulas) > 70
    for formula in formulas:
        assert re.findall(r"\d", outline(formula.strip())) == re.findall(r"\d", formula)
