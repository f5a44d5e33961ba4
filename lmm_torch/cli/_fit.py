"""``lmm-torch fit``."""

import functools
import sys
from argparse import ArgumentError
from pathlib import Path

import lightning
from jsonargparse import ArgumentParser, Namespace
from torch.nn import Module

from .. import training
from .._io.files import FileError
from ..models._net import describe
from ._allocator import keep_freed_memory
from ._config import FORMAT_VERSION
from ._config_migration import RECOGNISED, recognised_framing
from ._fit_net import as_config, build_net
from ._fit_parser import make_fit_parser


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
