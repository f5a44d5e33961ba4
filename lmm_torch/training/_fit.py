"""``lmm-torch fit``: LightningCLI, with one folder per run."""

import codecs
import contextlib
import json
import os
import sys
import warnings
from argparse import ArgumentError
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from .._files import FileError, cause_of, check_writable
from ._callbacks import MODEL_FILE, LogPictures, SaveBestModel
from ._data import VesselData
from ._task import SegmentationTask

_CHECKPOINT = "last.ckpt"


def _read_config(path: str) -> str:
    """A config as JSON text, whichever way its editor saved it."""
    try:
        raw = Path(path).read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        config = yaml.safe_load(raw.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise FileError(path, f"cannot be read ({cause_of(error)})") from error
    except UnicodeError as error:
        raise FileError(path, "its text is not UTF-8; save it as UTF-8") from error
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise FileError(
            path, f"not valid YAML{where}: {getattr(error, 'problem', error)}"
        ) from error
    if not isinstance(config, dict):
        raise FileError(path, "a config must be a mapping with model, data and trainer")
    return json.dumps(config, default=str)


def _inline_configs(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Replace each config's path by its content, and list the paths."""
    words = [part for w in arguments for part in (w.split("=", 1) if w[:9] == "--config=" else [w])]
    places = [n + 1 for n, word in enumerate(words[:-1]) if word in ("--config", "-c")]
    paths = [words[place] for place in places]
    for place in places:
        words[place] = _read_config(words[place])
    return words, paths


class _Bar(TQDMProgressBar):
    def init_train_tqdm(self) -> Any:
        return self._on_stderr(super().init_train_tqdm)

    def init_validation_tqdm(self) -> Any:
        return self._on_stderr(super().init_validation_tqdm)

    @staticmethod
    def _on_stderr(make: Any) -> Any:
        with contextlib.redirect_stdout(sys.stderr):
            return make()


class _Command(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            default=None,
            help=f'Resume from this checkpoint; "last" is {_CHECKPOINT} in the run\'s folder.',
        )

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        settings = self.config_init["trainer"]
        folder = settings["default_root_dir"]
        given = settings["callbacks"] or []
        callbacks = given if isinstance(given, list) else [given]
        checkpoint = ModelCheckpoint(folder, Path(_CHECKPOINT).stem, enable_version_counter=False)
        callbacks += [SaveBestModel(), LogPictures(), checkpoint]
        if settings["enable_progress_bar"] is not False:
            callbacks.append(_Bar(refresh_rate=10))
        settings["callbacks"] = callbacks
        if settings["logger"] in (None, True):
            settings["logger"] = TensorBoardLogger(folder, "", "", default_hp_metric=False)
        return super().instantiate_trainer(**kwargs)


def _resume_point(folder: Path, asked: str | None) -> Path | None:
    if asked is None:
        for name in (_CHECKPOINT, MODEL_FILE):
            if (folder / name).exists():
                raise FileError(
                    folder,
                    "it already holds a run; add --ckpt_path last to resume it, or give another "
                    "--trainer.default_root_dir",
                )
        return None
    path = folder / _CHECKPOINT if asked == "last" else Path(asked)
    if asked == "last" and not path.exists():
        print(f"{path} does not exist yet; starting from the beginning", file=sys.stderr)
        return None
    try:
        torch.load(path, "cpu", weights_only=True)["lmm_torch"]
    except Exception as error:  # Unpickling raises all kinds of errors.
        cause = cause_of(error) if isinstance(error, OSError) else "damaged, or not written by fit"
        raise FileError(path, f"cannot resume from it: {cause}") from error
    return path


def fit(arguments: list[str]) -> None:
    words, configs = _inline_configs(arguments)
    # Loading on the main process is a choice on few cores, and argv was left for ddp to relaunch.
    for advice in (
        "many workers",
        "args parameter is intended",
        "exists and is not empty",
        "LeafSpec",
    ):
        warnings.filterwarnings("ignore", f".*{advice}")
    try:
        command = _Command(
            SegmentationTask,
            VesselData,
            args=words,
            run=False,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            trainer_defaults={
                "default_root_dir": os.path.join(
                    "runs", Path(configs[-1]).stem if configs else "fit"
                ),
                "max_epochs": 10,
                "num_sanity_val_steps": 0,
            },
            parser_kwargs={"prog": "lmm-torch fit", "exit_on_error": False},
        )
    except (ArgumentError, ValueError) as error:
        raise FileError(", ".join(configs) or "fit", str(error)) from error
    folder = Path(command.trainer.default_root_dir)
    resume = _resume_point(folder, command.config["ckpt_path"])
    command.datamodule.setup("fit")
    check_writable(folder)
    command.trainer.fit(
        command.model, datamodule=command.datamodule, ckpt_path=resume, weights_only=True
    )
    if command.trainer.is_global_zero:
        print(folder / (MODEL_FILE if (folder / MODEL_FILE).exists() else _CHECKPOINT))
