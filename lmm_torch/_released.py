"""Older spellings, which programs and stored files may still use. This loads nothing heavy."""

import importlib
import sys
import types
from typing import Any

SHIPPED_NETS = {
    "net": "drive",
    "vessel_net": "drive",
    "fundus_net": "fundus",
    "morphological_net": "morphological",
}
# Where pickles look for the classes that have moved.
_MOVED = {
    "_classes": "_io.classes",
    "_files": "_io.files",
    "_field": "_operands",
    "_field.circle": "_operands.circles",
    "models._front": "light._front",
    "models._relight": "light._relight",
    "models._stem": "light._stem",
}


class _Moved(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():
            raise AttributeError(name)
        home = _MOVED[self.__name__.partition(".")[2]]
        return getattr(importlib.import_module(f".{home}", __package__), name)


def keep_moved_modules() -> None:
    for name in (f"{__package__}.{old}" for old in _MOVED):
        sys.modules[name] = _Moved(name)


def framing_with(framing: Any = None, **settings: float | None) -> Any:
    """A framing, from the loose ``diameter``, ``area`` and ``fov_diameter`` that came before it."""
    from .models import Framing

    framing = framing or Framing()
    if all(getattr(framing, name, None) == value for name, value in settings.items()):
        return framing
    return Framing.named("fundus", **{"diameter": None} | vars(framing) | settings)


class FramingSetting:
    """One of those three, as an attribute of whatever has a ``framing``."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, holder: Any, owner: type) -> Any:
        return getattr(getattr(holder, "framing", None), self.name, None)

    def __set__(self, holder: Any, value: float | None) -> None:
        holder.framing = framing_with(holder.framing, **{self.name: value})


def segmenter_state(state: dict[str, Any]) -> dict[str, Any]:
    """A pickled ``Segmenter`` of any release, as one of this."""
    loose = {
        name: state.pop(name) for name in ("diameter", "area", "fov_diameter") if name in state
    }
    lacking: dict[str, Any] = {
        "upright": False,
        "progress": False,
        "tile": 1024,
        "classes": None,
        "reading": {},
    }
    return lacking | state | {"framing": framing_with(state.get("framing"), **loose)}
