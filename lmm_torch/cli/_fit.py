"""``lmm-torch fit``."""

import os
import signal
import sys
import warnings
from argparse import ArgumentError
from pathlib import Path

from lightning.pytorch.utilities.exceptions import SIGTERMException

from .. import plot
from .._io.files import FileError, prepare_folder
from ..training import SaveBestModel, SegmentationData, SegmentationTask
from ._allocator import keep_freed_memory
from ._config import inline_configs
from ._fit_setup import CHECKPOINT, Command
from ._precision import warn_if_slow

_SHEET = "samples.png"
# Loading on the main process is a choice on few cores, argv was left for ddp to relaunch, and our
# sampler does resume within an epoch.
_NEEDLESS_ADVICE = (
    *("many workers", "args parameter is intended", "exists and is not empty", "LeafSpec"),
    *("ended before the epoch ended", "ended mid-epoch", "Using `DistributedSampler`"),
    *("in eval mode at the start of training", "not supported by the model summary"),
)


def _command(arguments: list[str]) -> Command:
    renamed = {"--help-all": "--help", "--bits": "--data.bits"}
    parts = [word.partition("=") for word in arguments]
    words, configs = inline_configs([renamed.get(a, a) + b + c for a, b, c in parts])
    try:
        return Command(
            SegmentationTask,
            SegmentationData,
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
    except FileError:
        raise
    except (ArgumentError, ValueError) as error:
        raise FileError(", ".join(configs) or "fit", str(error)) from error


def _train(command: Command, folder: Path) -> int:
    trainer, task, data = command.trainer, command.model, command.datamodule
    try:
        trainer.fit(task, datamodule=data, ckpt_path=command.resume, weights_only=True)
    except SIGTERMException:
        trainer.save_checkpoint(folder / CHECKPOINT, weights_only=False)
        if not trainer.is_global_zero:
            return 0  # On any other status Lightning would kill the first process.
        print(
            f"\nlmm-torch: stopped at step {trainer.global_step}; --ckpt_path last resumes",
            file=sys.stderr,
        )
        return 128 + (command.stopper.number or signal.SIGTERM)
    except ValueError:
        print(file=sys.stderr)  # Ends the line of the progress bar.
        raise
    except SystemExit as error:
        # Lightning turns a KeyboardInterrupt into status 1.
        is_interrupt = isinstance(error.__context__, KeyboardInterrupt)
        raise (KeyboardInterrupt() if is_interrupt else error) from None
    if command.best.step != trainer.global_step:
        trainer.validate(task, datamodule=data, verbose=False)
    if task.remove_class_bias():
        # As after an epoch, the net is saved only if it scores best.
        trainer.validate(task, datamodule=data, verbose=False)
    return 0


def fit(arguments: list[str]) -> int:
    for advice in _NEEDLESS_ADVICE:
        warnings.filterwarnings("ignore", f".*{advice}")
    keep_freed_memory()
    command = _command(arguments)
    folder, speaks = Path(command.trainer.default_root_dir), command.trainer.is_global_zero
    prepare_folder(folder)
    warn_if_slow(command.trainer)
    command.datamodule._may_spawn = True  # Unlike a user's script, this one can be imported again.
    if speaks:
        plot.save(command.datamodule.sample_sheet(), folder / _SHEET)
        print(f"{command.datamodule.summary()}\nSamples:    {folder / _SHEET}", flush=True)
    status = _train(command, folder)
    if status == 0 and speaks:
        if not (folder / SaveBestModel.FILE).exists():
            raise FileError(folder, "no model was saved, since validation gave no score")
        print("Validation scores of the saved model (dim is a sixth of the light):")
        print(
            "".join(f"  {name:<20}{value:.4f}\n" for name, value in command.best.scores.items()),
            end="",
        )
        print(folder / SaveBestModel.FILE)
    return status
