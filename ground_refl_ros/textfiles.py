"""Text files as editors and spreadsheets save them."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from ground_refl_ros import limits
from ground_refl_ros.errors import ConfigError, InputError, one_line

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_AS_WINDOWS = "ground-refl-cp1252"
_PLAIN = str.maketrans({"\ufeff": None, "\x1a": None, "\xa0": " "})


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_AS_WINDOWS, _as_windows)


def read_lines(path: Path) -> Iterator[str]:
    """One by one, without their ends. Decoded by the byte-order mark, else as UTF-8, else as Windows-1252."""
    try:
        with path.open("rb") as file:
            head = file.peek(4)
            encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
            if encoding == "utf-8" and b"\0" in head[:2]:
                encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
            text = io.TextIOWrapper(file, encoding, _AS_WINDOWS)
            while line := text.readline(limits.LINE_CHARACTERS + 1):
                if len(line) > limits.LINE_CHARACTERS:
                    raise InputError(f"{path} has a line over the limit of {limits.LINE_CHARACTERS} characters")
                yield (line if line.isascii() and line[-1] == "\n" else line.translate(_PLAIN)).removesuffix("\n")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def read_text(path: Path) -> str:
    """Line ends become LF."""
    return "".join(f"{line}\n" for line in read_lines(path))


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, which would otherwise replace the first in silence, and aliases that multiply."""

    def construct_document(self, node: yaml.Node) -> Any:
        if _expanded_size(node, {}) > limits.CONFIG_VALUES:
            raise yaml.YAMLError(f"with its aliases written out, it is over the limit of {limits.CONFIG_VALUES} values")
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats the key '{key.value}'")
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _expanded_size(node: yaml.Node, sizes: dict[yaml.Node, int]) -> int:
    if node not in sizes:
        sizes[node] = 1  # It may hold itself.
        if isinstance(node, yaml.MappingNode):
            sizes[node] += sum(_expanded_size(part, sizes) for pair in node.value for part in pair)
        elif isinstance(node, yaml.SequenceNode):
            sizes[node] += sum(_expanded_size(item, sizes) for item in node.value)
    return sizes[node]


def read_yaml(path: Path) -> Any:
    if path.is_file() and path.stat().st_size > limits.CONFIG_BYTES:
        raise ConfigError(f"{path} is over the limit of {limits.CONFIG_BYTES} bytes for a configuration file")
    try:
        return yaml.load(read_text(path).expandtabs(2), _Loader)
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ConfigError(f"{path} is not valid YAML: {one_line(error)}") from error
