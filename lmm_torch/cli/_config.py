"""Read YAML configs for ``fit``, so that a fault names its file."""

import itertools
import json
import re
import unicodedata
from pathlib import Path
from typing import Any

import yaml

from .._io.files import FileError
from .._io.text import MEGABYTE, read_text, read_yaml
from ._flags import label_values
from ._precision import precision_for


class _StrictLoader(yaml.SafeLoader):
    """YAML itself would keep the last of two equal keys, and read ``None`` as a word."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, value in node.value:
            problem = None
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                problem = f"the key {key.value} is given twice"
            elif value.value in ("None", "none") and not value.style:
                problem = f"{key.value} is {value.value}, but YAML spells that null"
            if problem:
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _check_characters(text: str, path: str) -> None:
    """Text from a web page brings spaces that YAML takes as letters. Quoted ones may be meant."""
    for number, line in enumerate(text.splitlines(), 1):
        if re.match(r"\s*((classes|ignore):(\s*|[^'\"#]*[\[,]\s*)|-\s+)#[0-9a-fA-F]{6}\b", line):
            raise FileError(
                path, f"line {number}: YAML takes # for a comment; put the colour in quotes"
            )
        for character in re.sub(r"\"[^\"]*\"|'[^']*'|(^|\s)#.*", "", line):
            if character != " " and unicodedata.category(character) in ("Zs", "Cf"):
                name = f"{unicodedata.name(character).lower()} (U+{ord(character):04X})"
                raise FileError(path, f"line {number} holds a {name}; type a plain space instead")


def read_config(path: str) -> dict[str, Any]:
    """A config, whichever way its editor saved it."""
    _check_characters(read_text(path, MEGABYTE), path)
    config = read_yaml(path, _StrictLoader)
    if not isinstance(config, dict):
        raise FileError(path, "a config must be a mapping with model, data and trainer")
    return config


def _locate(given: str) -> str:
    """A file, or by its bare name one of our recipes, in a wheel's folder or a clone's."""
    path, package = Path(given), Path(__file__).parents[1]
    if path.is_file():
        return given
    recipes = (root / "configs" / f"{path.stem}.yaml" for root in (package, package.parent))
    recipe = next(filter(Path.is_file, recipes), None)
    if recipe and given == path.stem:
        return str(recipe)
    if recipe and not path.exists():
        raise FileError(given, f"no such file; for our own recipe, give --config {path.stem}")
    return given


def _is_joined(word: str) -> bool:
    return word.startswith(("--config=", "--data.", "--model.", "--trainer.")) and "=-" not in word


def inline_configs(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Replace each config's path by its content, and list the paths. Settle ``precision: auto``."""
    words = [part for w in arguments for part in (w.split("=", 1) if _is_joined(w) else [w])]
    paths, trainer = [], {"accelerator": "auto", "precision": None}
    for place, (flag, value) in enumerate(itertools.pairwise(list(words)), 1):
        if flag in ("--config", "-c"):
            config = read_config(_locate(value))
            if isinstance(own := config.get("trainer"), dict):
                trainer |= own
                if own.get("precision") == "auto":
                    own["precision"] = None
            words[place] = json.dumps(config, default=str)
            paths.append(value)
        elif flag in ("--trainer.precision", "--trainer.accelerator") and value != "None":
            trainer[flag.removeprefix("--trainer.")] = value
            words[place] = "null" if (flag, value) == ("--trainer.precision", "auto") else value
        elif flag[:2] == "--" and value == "None":
            raise ValueError(f"{flag} is None, but YAML spells that null")
        elif flag in ("--data.classes", "--data.ignore") and not re.fullmatch(r"-?\d+|null", value):
            try:
                words[place] = json.dumps(label_values(value))
            except ValueError as error:
                raise ValueError(f"{flag} {value}: write values with commas between") from error
    if trainer["precision"] == "auto":
        words.append(f"--trainer.precision={precision_for(trainer['accelerator'])}")
    return words, paths
