"""A text file's bytes are decoded here into lines."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Sequence

from jaxspc.io.files import limits

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = [
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258)),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "mac_roman", "cp850"),
]
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or a password-protected workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it, or pipe it to standard input",
    b"%PDF": "a PDF document, not a table",
}


def _failure(content: bytes, encoding: str) -> int | None:
    """Return the line at which the content stops being text in this encoding, if it does."""
    decoder, line, unbroken = codecs.getincrementaldecoder(encoding)(), 1, False
    for begin in range(0, len(content) + 1, limits.MAX_LINE):
        block = content[begin : begin + limits.MAX_LINE]
        try:
            text = decoder.decode(block, final=len(block) < limits.MAX_LINE)
        except UnicodeError as error:
            return line + block[: getattr(error, "start", 0)].count(b"\n")
        unbroken = len(block) == limits.MAX_LINE and "\n" not in text and "\r" not in text
        if unbroken:
            raise ValueError(f"line {line} is over the limit of {limits.MAX_LINE:,} bytes")
        line += text.count("\n")
    return None


def _code_page(content: bytes, names: Sequence[str]) -> str:
    """Return the code page in which the wanted column names appear, or else the likeliest."""
    from charset_normalizer import from_bytes

    head = content[:65536]
    for name in (name for name in names if not name.isascii()):
        for page in CODE_PAGES:
            if name.casefold() in head.decode(page, "replace").casefold():
                return page
    # Only lines with foreign letters tell code pages apart.
    start = max(re.search(rb"[\x80-\xff]", content).start() - 200, 0)  # type: ignore[union-attr]
    lines = content[start : start + 65536].splitlines()[:500]
    sample = b"\n".join(dict.fromkeys(line for line in lines if not line.isascii()))
    # A few accents or symbols between plain letters say too little, and mostly mean Western.
    if not re.search(rb"[\x80-\xff]{3}", sample) and _failure(sample, "cp1252") is None:
        return "cp1252"
    best = from_bytes(sample, cp_isolation=CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def _is_mostly_utf8(head: bytes) -> bool:
    """Tell whether a stray byte is damage to UTF-8 text, and no sign of a code page."""
    text = head.decode(errors="replace")
    foreign = len(text) - len(text.encode("ascii", "ignore"))
    return foreign > 3 * text.count("\ufffd")


def _encoding(content: bytes, names: Sequence[str], notes: list[str]) -> str:
    for start, meaning in OTHER_FORMATS.items():
        if content.startswith(start):
            raise ValueError(f"it is {meaning}")
    for mark, encoding in MARKS.items():
        if content.startswith(mark):
            return encoding
    if b"\0" in (head := content[:4096]):
        even, odd = head[::2].count(0), head[1::2].count(0)
        if min(even, odd) * 8 > max(even, odd) or max(even, odd) * 8 < len(head):
            raise ValueError("it holds binary data, not a table of text")
        return "utf-16-le" if odd > even else "utf-16-be"
    if content.isascii() or _failure(content, "utf-8") is None:
        return "utf-8"
    if _is_mostly_utf8(content[: limits.MAX_LINE]):
        return "utf-8"
    page = _code_page(content, names)
    notes.append(f"the file is not UTF-8 and was read as {page}; --encoding names another")
    return page


def decoded(
    content: bytes, encoding: str | None, names: Sequence[str], notes: list[str]
) -> io.TextIOWrapper:
    """Return the content as text, with every kind of line end made a newline."""
    encoding = encoding or _encoding(content, names, notes)
    try:
        is_utf8 = codecs.lookup(encoding).name == "utf-8"
        text = io.TextIOWrapper(io.BytesIO(content), "utf-8-sig" if is_utf8 else encoding)
    except LookupError:
        raise ValueError(f"--encoding {encoding!r} is unknown; try utf-8 or cp1252") from None
    if (line := _failure(content, encoding)) is not None:
        raise ValueError(f"line {line} is not valid {encoding}; give the right --encoding")
    return text
