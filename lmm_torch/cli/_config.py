"""Read YAML configs, so that a fault names its file, and import what they name."""

import importlib
import json
import os
import re
import sys
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from torch.nn import Module

from .._io.files import FileError
from .._io.text import MEGABYTE, read_text, read_yaml
from ._config_migration import follow_moved_classes, migrate

FORMAT_VERSION = 2


class _StrictLoader(yaml.SafeLoader):
    """YAML itself would keep the last of two equal keys."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                problem = f"the key {key.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_yaml_int(self, node: Any) -> Any:
        # A time such as 1:00:00:00 is no number in base 60.
        return node.value if ":" in node.value else super().construct_yaml_int(node)


_StrictLoader.add_constructor("tag:yaml.org,2002:int", _StrictLoader.construct_yaml_int)


def _check_colours(text: str, path: str) -> None:
    """One that YAML took for a comment would be trained on as a class."""
    for number, line in enumerate(text.splitlines(), 1):
        if re.match(r"\s*((classes|ignore):(\s*|[^'\"#]*[\[,]\s*)|-\s+)#[0-9a-fA-F]{6}\b", line):
            raise FileError(
                path, f"line {number}: YAML takes # for a comment; put the colour in quotes"
            )


def read_config(path: str) -> tuple[dict[str, Any], int]:
    """A config in the present format, and the one that it was stored in."""
    _check_colours(read_text(path, MEGABYTE), path)
    config = read_yaml(path, _StrictLoader)
    if not isinstance(config, dict):
        raise FileError(path, "a config must be a mapping with model, data and trainer")
    version = config.pop("format_version", 1)
    version = int(version) if str(version).isdecimal() else version
    if version not in range(1, FORMAT_VERSION + 1):
        raise FileError(
            path, f"format version {version!r:.20} is not 1 to {FORMAT_VERSION}; upgrade lmm-torch"
        )
    if version == 1:
        migrate(config, path)
    return follow_moved_classes(config), version


def locate(given: str) -> str:
    """A file, or by its bare name one of our recipes."""
    path = Path(given)
    recipe = resources.files("lmm_torch") / "configs" / f"{path.stem}.yaml"
    if path.is_file() or not recipe.is_file():
        return given
    if given != path.stem:
        raise FileError(given, f"no such file; for our own recipe, give --config {path.stem}")
    return str(recipe)


def import_training() -> None:
    """Say what to install, if need be, and let a config name the modules in the current folder."""
    importlib.import_module("..training", __package__)
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def own_net(config: Path) -> Module:
    """Build ``model.net`` of a config."""
    import_training()
    from jsonargparse import ArgumentError, ArgumentParser

    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--net", type=Module, required=True)
    try:
        model = read_config(str(config))[0]["model"]
        described = json.dumps(model["net"], ensure_ascii=False)
        net = parser.instantiate(parser.parse_args(["--net", described])).net
    except (KeyError, TypeError) as error:
        raise FileError(config, "it has no model.net to build") from error
    except ArgumentError as error:
        raise FileError(config, str(error)) from error
    if model.get("gives_logits") is not None:
        net.gives_logits = model["gives_logits"]
    return net
