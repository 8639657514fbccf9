"""Typesets the docstrings' formulas as MathML, which browsers show without scripts or web fonts.

They are written to be read in `help()`, in a small part of AsciiMath:

    x_n, x_(n-1), x^2       scripts; `head_start` is one name
    a / b, (a + b) / f(c)   a fraction of the terms on either side
    sqrt(x), abs(x), norm(x), sum_i, lim_(n -> inf), lam, <=, ~, *, ...
"""

import re
from html import escape
from typing import NamedTuple

GREEK = {
    name: chr(code)
    for name, code in {
        "Gamma": 0x393,
        "gamma": 0x3B3,
        "delta": 0x3B4,
        "theta": 0x3B8,
        "lam": 0x3BB,
        "mu": 0x3BC,
        "pi": 0x3C0,
        "sigma": 0x3C3,
        "phi": 0x3C6,
        "chi": 0x3C7,
    }.items()
}
SIGNS = {
    "<=": "≤",
    ">=": "≥",
    "->": "→",
    "...": "…",
    "*": "⋅",
    "-": "\N{MINUS SIGN}",
    "~": "\N{TILDE OPERATOR}",
    "sum": "∑",
    "lim": "lim",
}
WORDS = {"signal", "if", "or", "for", "some", "otherwise", "minimise", "with"}
CLOSING = {"(": ")", "[": "]", "{": "}"}
BARS = {"abs": "|", "norm": "‖"}
TOKEN = re.compile(
    rf"(?!(?:ARL|ATS|sum|lim|cost|hours|{'|'.join(GREEK)})_)[a-z]{{2,}}(?:_[a-z]{{2,}})+\d?"
    r"|arl0|[A-Za-z]+|\d+(?:\.\d+)?|<=|>=|->|\.\.\.| +|[-+*/^_=<>~|!',:()\[\]{}]"
)


class Term(NamedTuple):
    markup: str
    # The markup without its brackets, for a place that groups by itself.
    bare: str
    # "letter", "name" (of several letters), "word" or "sign": what needs space beside it.
    kind: str


def _term(markup: str, kind: str = "letter") -> Term:
    return Term(markup, markup, kind)


def _fenced(left: str, inside: str, right: str) -> str:
    tall = "true" if "<mfrac>" in inside or "<munder>" in inside else "false"
    fence = f'<mo stretchy="{tall}" lspace="0" rspace="0">{{}}</mo>'
    return f"<mrow>{fence.format(left)}{inside}{fence.format(right)}</mrow>"


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, TOKEN.findall(text)
        if "".join(self.tokens) != text:
            raise ValueError(f"the formula {text!r} holds a sign that cannot be typeset")

    def peek(self, ahead: int = 0) -> str:
        return self.tokens[ahead] if ahead < len(self.tokens) else ""

    def take(self) -> str:
        if not self.tokens:
            raise ValueError(f"the formula {self.text!r} ends too soon")
        return self.tokens.pop(0)

    def atom(self) -> Term:
        token = self.take()
        if token in CLOSING:
            inside = self.row(CLOSING[token])
            return Term(_fenced(token, inside, self.take()), inside, "letter")
        if token in CLOSING.values():
            raise ValueError(f"the formula {self.text!r} closes a bracket that is not open")
        if token == "sqrt":
            return _term(f"<msqrt>{self.atom().bare}</msqrt>")
        if token in BARS:
            return _term(_fenced(BARS[token], self.atom().bare, BARS[token]))
        if token in WORDS:
            return _term(f"<mtext>{token}</mtext>", "word")
        if token[0].isdigit():
            return _term(f"<mn>{token}</mn>")
        if token in SIGNS or not token[0].isalpha():
            return _term(f"<mo>{escape(SIGNS.get(token, token))}</mo>", "sign")
        name = "∞" if token == "inf" else GREEK.get(token, token)
        return _term(f"<mi>{name}</mi>", "name" if len(name) > 1 else "letter")

    def term(self) -> Term:
        """An atom with its scripts, and with the arguments that touch it."""
        is_large, is_named = self.peek() in ("sum", "lim"), self.peek().isidentifier()
        term = self.atom()
        while self.peek() in ("_", "^", "!", "'") or (is_named and self.peek() in CLOSING):
            if self.peek() in CLOSING:
                term = _term(f"<mrow>{term.markup}{self.atom().markup}</mrow>", term.kind)
                continue
            mark = self.take()
            if mark == "!":
                term = _term(f"<mrow>{term.markup}<mi>!</mi></mrow>", "name")
                continue
            script = '<mi mathvariant="normal">T</mi>' if mark == "'" else self.atom().bare
            tag = "msup" if mark != "_" else "munder" if is_large else "msub"
            if tag == "msup" and term.markup.startswith("<msub>"):
                tag, inside = "msubsup", term.markup[len("<msub>") : -len("</msub>")]
            else:
                inside = term.markup
            term = _term(f"<{tag}>{inside}{script}</{tag}>", term.kind)
        return term

    def row(self, end: str = "") -> str:
        terms: list[Term] = []
        while self.peek() != end:
            if self.peek() == " " and self.peek(1) == "/" and terms:
                del self.tokens[: 3 if self.peek(2) == " " else 2]
                terms.append(_term(f"<mfrac>{terms.pop().bare}{self.term().bare}</mfrac>"))
            elif self.peek().isspace():
                if len(self.take()) > 1:
                    terms.append(_term('<mspace width="1.2em"></mspace>', "sign"))
            else:
                terms.append(self.term())
        return f"<mrow>{''.join(map(_spaced, [None, *terms], terms))}</mrow>"


def _spaced(before: Term | None, term: Term) -> str:
    if before is None:
        return term.markup
    if before.kind == "sign" and term.markup == f"<mo>{SIGNS['-']}</mo>":
        return term.markup.replace("<mo>", '<mo form="prefix">')
    kinds = {before.kind, term.kind}
    width = 0.45 if "word" in kinds else 0.2 if "name" in kinds and "sign" not in kinds else 0
    return f'<mspace width="{width}em"></mspace>' * bool(width) + term.markup


def mathml(formula: str) -> str:
    return f'<math displaystyle="true">{_Parser(formula).row()}</math>'
