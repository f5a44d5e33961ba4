"""Read YAML configs for ``fit``, so that a fault names its file."""

import codecs
import json
from pathlib import Path

import yaml

from .._files import FileError, cause_of


def read_config(path: str) -> str:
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


def inline_configs(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Replace each config's path by its content, and list the paths."""
    words = [part for w in arguments for part in (w.split("=", 1) if w[:9] == "--config=" else [w])]
    places = [n + 1 for n, word in enumerate(words[:-1]) if word in ("--config", "-c")]
    paths = [words[place] for place in places]
    for place in places:
        words[place] = read_config(words[place])
    return words, paths
