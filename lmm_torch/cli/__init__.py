"""The ``lmm-torch`` command."""

import atexit
import contextlib
import functools
import gc
import importlib
import logging
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence

from .._io.terminal import say
from ._parser import make_parser

__all__ = ["main"]

# How the allocators of torch say it.
_OUT_OF_MEMORY = re.compile("can't allocate memory|out of memory|not enough memory")


def _run(words: list[str]) -> int:
    if words[:1] == ["fit"]:
        if {"-h", "--help"} & set(words) or len(words) == 1:
            with contextlib.suppress(SystemExit):
                make_parser().parse_args(["fit", "--help"])
            raise SystemExit(0 if words[1:] else 2)
        importlib.import_module("._config", __name__).import_training()
        # Its own parser reads the rest.
        return importlib.import_module("._fit", __name__).fit(words[1:])
    arguments = make_parser().parse_args(words)
    command = importlib.import_module(f"._{arguments.command.replace('-', '_')}", __name__)
    if threading.current_thread() is not threading.main_thread():
        return command.run(arguments)
    # Stopping by an exception lets a write in progress remove its draft.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return command.run(arguments)
    finally:
        signal.signal(signal.SIGTERM, previous)


def _show_once(shown: set[str], message: Warning | str, *_: object, **__: object) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        say(f"warning: {message}")


@contextlib.contextmanager
def _notices_on_stderr() -> Iterator[None]:
    log = logging.getLogger("lmm_torch")
    handler = logging.StreamHandler()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status: 1 if anything failed, 130 if interrupted."""
    # Its complaints about a damaged file would come on top of our one line.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    if argv is None:
        # The process is ours. Collecting among torch's modules would take a third of a short run.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings(), _notices_on_stderr():
            warnings.showwarning = functools.partial(_show_once, set())
            return _run(list(sys.argv[1:] if argv is None else argv))
    except (ValueError, OSError, ModuleNotFoundError) as error:
        say(f"lmm-torch: {error}")
        return 1
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))):
            raise
        print(
            "lmm-torch: out of memory; a probe, a margin or a batch is too large", file=sys.stderr
        )
        return 1
    except KeyboardInterrupt:
        print("lmm-torch: interrupted", file=sys.stderr)
        return 130
