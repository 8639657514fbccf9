"""Messages name an argument as its user writes it: `sort=True` in Python, `--sort` in the command.

A message is written once, with `option`. The command runs inside `as_flags()`.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

USES_FLAGS: ContextVar[bool] = ContextVar("jaxspc_uses_flags", default=False)
# Where Python's name is not that of the flag.
PYTHON_NAMES = {"label": "labels"}
PLACEHOLDERS = ("N", "X")


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    """Make the messages that are written inside this block name the command's flags."""
    token = USES_FLAGS.set(True)
    try:
        yield
    finally:
        USES_FLAGS.reset(token)


def option(name: str, value: str | float | None = None) -> str:
    """Spell an argument, as in "process='ar1'" or "--process ar1".

    Without a value it is "process=" or "--process". A value of True stands for a bare flag.
    """
    if isinstance(value, float):
        value = int(value) if value.is_integer() else value
    if USES_FLAGS.get():
        flag = "--" + name.replace("_", "-")
        return flag if value is None or value is True else f"{flag} {value}"
    keyword = PYTHON_NAMES.get(name, name) + "="
    if value is None:
        return keyword
    if isinstance(value, str) and value not in PLACEHOLDERS:
        return keyword + repr(value)
    return f"{keyword}{value}"


def option_with_repr(name: str, value: object) -> str:
    """Spell an argument whose value is always quoted, as in "by='ward'" or "--by 'ward'"."""
    return option(name) + (" " if USES_FLAGS.get() else "") + repr(value)


def python_or_flags(python: str, flags: str) -> str:
    """Choose between two phrases, where the two ways of asking differ in more than spelling."""
    return flags if USES_FLAGS.get() else python
