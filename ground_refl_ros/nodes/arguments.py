"""Parameter files and -p values as people write them, made fit for ROS's own stricter parser.

It refuses a list that mixes whole numbers with decimals, an empty value, any encoding but UTF-8, and a file without
`ros__parameters`. The command line takes all of these, so the nodes do too.
"""

import signal
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from ground_refl_ros.config import as_dict, load_config
from ground_refl_ros.textfiles import read_text, read_yaml

FINISH = signal.SIGUSR1  # by which a launch tells the mapper to finish its mending, and then to end


def fit_for_ros(words: Sequence[str], scratch: Path) -> Iterator[str]:
    """The command line, with each parameter file replaced by a copy in `scratch`."""
    for index, (before, word) in enumerate(zip(["", *words], words, strict=False)):
        name, is_set, value = word.partition(":=")
        if before == "--params-file":
            copy = scratch / f"{index}_{Path(word).name}"
            text = yaml.safe_dump(parameter_tree(Path(word)), allow_unicode=True, sort_keys=False, width=2**20)
            copy.write_text(text, encoding="utf-8")
            word = str(copy)
        elif before in ("-p", "--param") and is_set and value.lstrip().startswith("["):
            with suppress(yaml.YAMLError):
                listed = yaml.safe_dump(_of_one_type(yaml.safe_load(value)), default_flow_style=True, width=2**20)
                word = f"{name}:={listed.strip()}"
        yield word


def parameter_tree(file: Path) -> Any:
    """The file's content in ROS's form: node names, `ros__parameters`, and values."""
    plain = "ros__parameters" not in read_text(file)
    return _tidied({"/**": {"ros__parameters": as_dict(load_config(file))}} if plain else read_yaml(file))


def _tidied(value: Any) -> Any:
    if not isinstance(value, dict):
        return _of_one_type(value)
    entries = ((key, _tidied(one)) for key, one in value.items())
    return {key: one for key, one in entries if one not in (None, [], {})}


def _of_one_type(value: Any) -> Any:
    """Lists are also copied, because YAML would write a repeated one as an alias, which ROS refuses."""
    if not isinstance(value, list):
        return value
    kinds = set(map(type, value))
    return list(value if len(kinds) < 2 else map(float if kinds == {int, float} else str, value))
