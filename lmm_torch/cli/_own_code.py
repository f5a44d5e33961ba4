"""Import what a user's config names."""

import importlib
import json
import os
import sys
from pathlib import Path

from torch.nn import Module

from .._io.files import FileError


def import_training() -> None:
    """Say what to install, if need be, and let a config name the modules in the current folder."""
    importlib.import_module("..training", __package__)
    if "" not in sys.path and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def own_net(config: Path) -> Module:
    """Build ``model.net`` of a config."""
    import_training()
    from jsonargparse import ArgumentError, ArgumentParser

    from ._config import read_config

    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--net", type=Module, required=True)
    try:
        described = json.dumps(read_config(str(config))[0]["model"]["net"])
        return parser.instantiate(parser.parse_args(["--net", described])).net
    except (KeyError, TypeError) as error:
        raise FileError(config, "it has no model.net to build") from error
    except ArgumentError as error:
        raise FileError(config, str(error)) from error
