"""``lmm-torch fit``."""

import functools
import json
import re
import sys
from argparse import ArgumentError, ArgumentTypeError
from pathlib import Path
from typing import Any, Literal

import lightning
import yaml
from jsonargparse import ActionConfigFile, ArgumentParser, Namespace
from lightning import Trainer
from torch.nn import Module

from .. import training
from .._io.files import FileError
from ..models import Framing
from ..models._net import ARCHITECTURES, describe
from ..training import SegmentationData, SegmentationTask
from ..training._trainer import TRAINER_DEFAULTS
from ._config import FORMAT_VERSION, locate, read_config
from ._config_migration import RECOGNISED, recognised_framing
from ._device import keep_freed_memory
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
        super().__call__(parser, config, json.dumps(content, ensure_ascii=False, default=str))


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


# A config names a net of any library, and these are what they call its number of logits.
_CLASS_COUNTS = ("classes", "num_classes")


def _fill_in_classes(described: Namespace, logits: int) -> None:
    """Wherever the net or its backbone leaves the count open."""
    arguments = described.get("init_args") or Namespace()
    for name, value in vars(arguments).items():
        if name in _CLASS_COUNTS and value == 1:
            arguments[name] = logits
        elif name in _CLASS_COUNTS and value is None:
            arguments[name] = max(logits, 2)
        elif isinstance(value, Namespace):
            _fill_in_classes(value, logits)


def build_net(described: Namespace, classes: int, in_channels: int) -> Module:
    """``described`` is changed, so that the run's config says what was built."""
    _fill_in_classes(described, classes)
    arguments = described.get("init_args") or Namespace()
    if arguments.get("in_channels") == 3:
        arguments["in_channels"] = in_channels
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--net", type=Module)
    return parser.instantiate(Namespace(net=described.clone())).net


def as_config(description: dict[str, Any]) -> Namespace:
    """A net as a model file describes it, in the form that a config has."""
    kind = ARCHITECTURES[description["architecture"]]
    package = kind.__module__.rpartition(".")[0]
    arguments = Namespace()
    for key, value in description["arguments"].items():
        if isinstance(value, dict) and "architecture" in value:
            value = as_config(value)
        arguments[key] = tuple(value) if isinstance(value, list) else value
    return Namespace(class_path=f"{package}.{kind.__name__}", init_args=arguments)


def _train(parser: ArgumentParser, config: Namespace, names: list[str]) -> None:
    if config.seed_everything is not False:
        seed = None if config.seed_everything is True else config.seed_everything
        config.seed_everything = lightning.seed_everything(seed, workers=True)
    if config.data.framing == RECOGNISED:
        framing = recognised_framing(config.data, bool(config.finetune))
        config.data.framing = parser.parse_object({"data": {"framing": framing}}).data.framing
    if config.trainer.default_root_dir is None:
        config.trainer.default_root_dir = str(
            Path("runs", Path(names[-1]).stem if names else "fit")
        )

    def config_text(net: Module) -> str:
        if config.finetune and (description := describe(net)):
            config.model.net = as_config(description)
        return f"format_version: {FORMAT_VERSION}\n{parser.dump(config, skip_unset=False)}"

    # The net waits until the data is known.
    rest = config.clone()
    rest.model.pop("net")
    sections = parser.instantiate(rest)
    data = training.SegmentationData(**vars(sections.data))
    data.may_spawn = True  # Unlike a user's script, this one can be imported again.
    training.fit(
        functools.partial(build_net, config.model.net),
        data,
        config.trainer.default_root_dir,
        task=vars(sections.model),
        trainer=vars(sections.trainer),
        finetune=config.finetune,
        resume=config.ckpt_path,
        config=config_text,
    )


def fit(words: list[str]) -> int:
    keep_freed_memory()
    names: list[str] = []
    parser = make_fit_parser(names)
    try:
        _train(parser, parser.parse_args(words), names)
    except training.Stopped as stop:
        if not stop.is_first_process:
            return 0  # On any other status Lightning would kill the first process.
        print(f"\nlmm-torch: {stop}; --ckpt_path last resumes", file=sys.stderr)
        return 128 + stop.signal
    except FileError:
        raise
    except (ArgumentError, ValueError) as error:
        raise FileError(", ".join(names) or "fit", str(error)) from error
    return 0
