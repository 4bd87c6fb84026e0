"""Names as text. A file's name may hold any bytes, and Python gives those that are not UTF-8 as lone surrogates."""

import re
from typing import Any

_SURROGATE = re.compile("[\ud800-\udfff]")


def _escape(letter: str) -> str:
    return ascii(letter)[1:-1].replace(r"\udc", r"\x")


def printable(text: str) -> str:
    """One line with no terminal codes. Whatever is not printable is written as an escape."""
    return "".join(letter if letter.isprintable() else _escape(letter) for letter in text)


def printable_name(name: str) -> str:
    """For a file of our own that another file must name."""
    return printable(name).replace("\\", "_")


def encodable(content: Any) -> Any:
    """Plain data, fit for JSON or YAML: they have escapes of their own for all but the bytes that are not text."""
    if isinstance(content, str):
        return _SURROGATE.sub(lambda found: _escape(found[0]), content)
    if isinstance(content, dict):
        return {encodable(name): encodable(one) for name, one in content.items()}
    return list(map(encodable, content)) if isinstance(content, list | tuple) else content
