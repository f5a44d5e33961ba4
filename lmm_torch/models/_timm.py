"""Encoders from timm, by names that it has built in."""

import contextlib
import difflib
import importlib.util
import textwrap
from typing import Any

import torch

from .._io.files import cause_of

# How each family of transformers is told to take pictures of any size. Convolutions need nothing.
_ANY_SIZE: tuple[dict[str, bool], ...] = (
    {"dynamic_img_size": True, "strict_img_size": False},  # Some ignore what they do not know.
    {"dynamic_img_size": True},
)


def _timm() -> Any:
    if importlib.util.find_spec("timm") is None:
        raise ModuleNotFoundError(
            'pretrained encoders need timm; install the train extra: pip install ".[train]" in the '
            "project's folder",
            name="timm",
        )
    return importlib.import_module("timm")


def _check_name(name: str) -> None:
    """timm would fetch ``hf-hub:x`` and read ``local-dir:x``, even without pretrained weights."""
    timm = _timm()
    if not isinstance(name, str) or set(name) & set(":/\\") or not timm.is_model(name):
        close = difflib.get_close_matches(str(name), timm.list_models())
        hint = f"did you mean {' or '.join(close)}? " if close else ""
        raise ValueError(
            f"timm has no built-in encoder {name!r:.80}; {hint}"
            "timm.list_models(pretrained=True) names them all"
        )


def _create(name: str, **options: Any) -> Any:
    for sizing in _ANY_SIZE:
        with contextlib.suppress(TypeError):
            return _timm().create_model(name, features_only=True, **sizing, **options)
    return _timm().create_model(name, features_only=True, **options)


def _sketch(name: str) -> Any:
    """The encoder without weights, and where timm allows it without memory."""
    _check_name(name)
    with contextlib.suppress(RuntimeError, NotImplementedError), torch.device("meta"):
        return _create(name)
    try:
        return _create(name)
    except RuntimeError as error:
        raise ValueError(f"{name} cannot be an encoder: {error}") from error


def _levels_of(name: str, stride: int) -> tuple[int, ...]:
    """Which feature maps to decode: from a quarter of the size down to ``1 / stride``."""
    info = _sketch(name).feature_info
    levels = [(n, info.info[n]["reduction"]) for n in info.out_indices]
    chosen = [n for n, reduction in levels if 4 <= reduction <= stride]
    return tuple(chosen or [n for n, reduction in levels if reduction >= 4])


def levels_in(encoder: Any) -> tuple[list[int], list[int]]:
    """The channels and the stride of each feature map."""
    return encoder.feature_info.channels(), encoder.feature_info.reduction()


def encoder(name: str, pretrained: bool | str, in_channels: int, stride: int) -> Any:
    options: dict[str, Any] = {"in_chans": in_channels, "out_indices": _levels_of(name, stride)}
    if isinstance(pretrained, str):
        options["pretrained_cfg_overlay"] = {"file": pretrained}
    try:
        return _create(name, pretrained=bool(pretrained), **options)
    except Exception as error:  # The hub's client and the loaders raise all kinds of errors.
        if not pretrained:
            raise
        cause = textwrap.shorten(cause_of(error).splitlines()[0], 240)
        raise ValueError(
            f"the weights of {name} could not be loaded ({cause}). "
            "They come from huggingface.co. With no network, give their file as pretrained "
            "(--model.net.init_args.pretrained FILE), or train from nothing with --config general"
        ) from error
