"""The arguments of ``fit``: every key of its config, by the signatures of the classes."""

import json
import re
from argparse import ArgumentTypeError
from typing import Any, Literal

import yaml
from jsonargparse import ActionConfigFile, ArgumentParser
from lightning import Trainer

from ..models import Framing
from ..training import SegmentationData, SegmentationTask
from ..training._trainer import TRAINER_DEFAULTS
from ._config import locate, read_config
from ._config_migration import RECOGNISED
from ._flags import label_values


class _ReadConfig(ActionConfigFile):
    """Reads a config as we do, and adds its name as it was given to ``names``."""

    def __init__(self, names: list[str], **options: Any) -> None:
        super().__init__(**options)
        self.names = names

    def __call__(self, parser: Any, config: Any, name: Any, option_string: Any = None) -> None:
        self.names.append(name)
        content, version = read_config(locate(name))
        if version == 1 and len(self.names) == 1:
            config["data.framing"] = RECOGNISED
        super().__call__(parser, config, json.dumps(content, default=str))


def _values(given: Any) -> Any:
    """YAML would take a colour for a comment, and ``0,38,75`` for one word."""
    if not isinstance(given, str):
        return given
    if re.fullmatch(r"-?\d+|null", given):
        return json.loads(given)
    try:
        return label_values(given)
    except ValueError as error:
        raise ArgumentTypeError(f"{given}: write values with commas between") from error


def _duration(given: Any) -> Any:
    is_yaml = isinstance(given, str) and (given == "null" or given.startswith("{"))
    return yaml.safe_load(given) if is_yaml else given


def _add_section(parser: ArgumentParser, kind: type, key: str, skip: set[Any]) -> None:
    parser.add_class_arguments(
        kind, key, skip=skip, instantiate=False, fail_untyped=False, sub_configs=True
    )


def make_fit_parser(config_names: list[str]) -> ArgumentParser:
    """Parsing adds the name of each config to ``config_names``."""
    parser = ArgumentParser(prog="lmm-torch fit", exit_on_error=False)
    add = parser.add_argument
    add("--help-all", action="help", help="Explain every setting.")
    add("-c", "--config", action=_ReadConfig, names=config_names, help="A YAML file, or a recipe.")
    add("--seed_everything", type=bool | int, default=0, help="true draws one; false sets none.")
    add("--ckpt_path", type=str | None, help='Resume from this; "last" is the run\'s last.ckpt.')
    add("--finetune", type=str | None, help="Start from a shipped net or a model.safetensors.")

    _add_section(parser, Trainer, "trainer", skip={"precision", "max_time"})
    _add_section(parser, SegmentationTask, "model", skip=set())
    _add_section(parser, SegmentationData, "data", skip={"classes", "ignore", "framing"})
    # These take more spellings here than their signatures say.
    add("--trainer.precision", type=int | str | None, help="auto, or one of Lightning's.")
    add("--trainer.max_time", type=_duration, help="Seconds, HH:MM:SS or DD:HH:MM:SS.")
    add("--data.classes", type=_values, help="Their number, or each one's value in the labels.")
    add("--data.ignore", type=_values, help="One or several label values that are no class.")
    add(
        "--data.framing",
        type=Literal["inherit", "auto"] | Framing | None,
        default="inherit",
        help="A models.Framing; null for none; or inherit for that of a fine-tuned model.",
    )
    add("--bits", dest="data.bits", type=int | None, help="The same as --data.bits.")
    add("--zoom", dest="data.zoom", type=float | None, help="The same as --data.zoom.")

    parser.set_defaults({f"trainer.{name}": value for name, value in TRAINER_DEFAULTS.items()})
    parser.set_defaults({"model.net": {"class_path": "lmm_torch.models.SegmentationNet"}})
    return parser
