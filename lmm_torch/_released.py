"""Older spellings, which programs and stored files may still use. This imports none of ours."""

import dataclasses
import functools
import importlib
import sys
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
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
    "nn._cldice": "nn._losses",
}


def also_named(**aliases: str) -> Callable[[Function], Function]:
    """Let a function take a keyword under a second name, as in ``also_named(dims="ndim")``."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            for name, alias in aliases.items():
                if alias in keywords and name in keywords:
                    raise TypeError(f"give {name} or {alias}, not both")
                if alias in keywords:
                    keywords[name] = keywords.pop(alias)
            return function(*arguments, **keywords)

        return cast(Function, call)

    return decorate


class _Moved(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if not name[0].isupper():
            raise AttributeError(name)
        home = _MOVED[self.__name__.partition(".")[2]]
        return getattr(importlib.import_module(f".{home}", __package__), name)


def keep_moved_modules() -> None:
    for old in _MOVED:
        name = f"{__package__}.{old}"
        sys.modules[name] = _Moved(name)


def framing_with(framing: Any, **loose: float | None) -> Any:
    """A framing, with the loose ``diameter``, ``area`` or ``fov_diameter`` that came before it."""
    if all(getattr(framing, name, None) == value for name, value in loose.items()):
        return framing
    return framing.named("fundus", **{"diameter": None, **vars(framing), **loose})


class Setting:
    """A field of its holder's ``settings``, as an attribute of the holder."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, holder: Any, owner: type) -> Any:
        return self if holder is None else getattr(holder.settings, self.name)

    def __set__(self, holder: Any, value: Any) -> None:
        holder.settings = dataclasses.replace(holder.settings, **{self.name: value})


class FramingSetting(Setting):
    """Likewise, for a field of the framing."""

    def __get__(self, holder: Any, owner: type) -> Any:
        return self if holder is None else getattr(holder.framing, self.name, None)

    def __set__(self, holder: Any, value: Any) -> None:
        holder.framing = framing_with(holder.framing, **{self.name: value})


class Threshold(float):
    """Programs unpack a ``Trained`` into four names, so all its settings travel with this one."""

    net: Any
    settings: Any

    def __reduce__(self) -> Any:
        return float, (float(self),)


def take_settings(state: dict[str, Any], settings: Any) -> Any:
    """Move to ``settings`` what an older pickle holds as separate attributes."""
    if "settings" in state:
        return state.pop("settings")
    names = [field.name for field in dataclasses.fields(settings)]
    fields = {name: state.pop(name) for name in names if name in state}
    names = ["diameter", "area", "fov_diameter"]
    loose = {name: state.pop(name) for name in names if name in state}
    settings = dataclasses.replace(settings, **fields)
    return dataclasses.replace(settings, framing=framing_with(settings.framing, **loose))


class CountsWeights:
    """Loading used to ask each net for this. It now bounds every net by itself."""

    @classmethod
    def fewest_weights(cls: Any, asked: dict[str, Any]) -> int:
        """How many weights a net with these arguments has."""
        net = cls(**{**asked, **getattr(cls, "when_loading", {})})
        return sum(parameter.numel() for parameter in net.parameters())


def weight_shapes(state: dict[str, Any]) -> set[tuple[str, tuple[int, ...]]]:
    """Of a state dict, without the layers' settings, whose form depends on their version."""
    return {
        (key, tuple(value.shape))
        for key, value in state.items()
        if key.rpartition(".")[2] not in ("_extra_state", "heat")
    }
