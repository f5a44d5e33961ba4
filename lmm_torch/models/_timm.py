"""Encoders from timm, by names that it has built in."""

import contextlib
import difflib
import importlib
import re
import textwrap
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch.nn import Module
from torch.nn.modules.module import register_module_module_registration_hook

from .._checks import require_extra
from .._io.classes import printable
from .._io.files import FileError, cause_of

# How each family of transformers is told to take pictures of any size. Convolutions need nothing.
_ANY_SIZE: tuple[dict[str, bool], ...] = (
    {"dynamic_img_size": True, "strict_img_size": False},  # Some ignore what they do not know.
    {"dynamic_img_size": True},
)
_PERMISSIVE = re.compile(
    r"apache-2\.0|mit|bsd(-[23]-clause)?|cc0(-1\.0)?|cc-by-\d\.0|isc|unlicense", re.IGNORECASE
)


def _timm() -> Any:
    require_extra("train", "a pretrained encoder", "timm")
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
            return _timm().create_model(name, **sizing, **options)
    return _timm().create_model(name, **options)


def _sketch(name: str) -> Any:
    """The encoder without weights, and where timm allows it without memory."""
    _check_name(name)
    with contextlib.suppress(RuntimeError, NotImplementedError), torch.device("meta"):
        return _create(name, features_only=True)
    try:
        return _create(name, features_only=True)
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


def licence_of(encoder: Any) -> str:
    return getattr(encoder, "pretrained_cfg", {}).get("license") or "unknown"


def warn_unless_permissive(licence: str | None) -> None:
    if licence and not _PERMISSIVE.fullmatch(licence):
        warnings.warn(
            f"the encoder's weights have the licence {printable(licence)}, which may restrict "
            "commercial use, also of a model that is trained from them",
            stacklevel=1,
        )


class _Loading:
    """timm loads what fits and drops the rest. This keeps torch's report of what did not."""

    def __init__(self) -> None:
        self.model: Any = None
        self.report: Any = None

    def _note(self, module: Module, report: Any) -> None:
        # The outermost module is the last to report.
        self.model = module
        self.report = report

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        with contextlib.ExitStack() as hooks:

            def watch(parent: Module, *_: Any) -> None:
                hooks.enter_context(parent.register_load_state_dict_post_hook(self._note))

            hooks.enter_context(register_module_module_registration_hook(watch))
            yield

    def misfits(self, encoder: Module) -> list[str]:
        """In words. The classifier, and any stage that the encoder leaves out, may differ."""
        if self.report is None:
            return []
        used = {id(weight) for weight in encoder.parameters()}
        weights = dict(self.model.named_parameters())
        lacking = [name for name in self.report.missing_keys if id(weights.get(name)) in used]
        stages = {name.partition(".")[0] for name, weight in weights.items() if id(weight) in used}
        surplus = [name for name in self.report.unexpected_keys if name.partition(".")[0] in stages]
        found = []
        if lacking:
            found.append(f"it lacks {len(lacking)} weights, such as {lacking[0]}")
        if surplus:
            found.append(f"it has {len(surplus)} too many, such as {surplus[0]}")
        return found


def _from_file(name: str, path: str, **options: Any) -> Any:
    loading = _Loading()
    try:
        with loading.watched():
            made = _create(name, pretrained=True, pretrained_cfg_overlay={"file": path}, **options)
    except Exception as error:  # The loaders raise all kinds of errors.
        cause = textwrap.shorten(cause_of(error), 300)
        raise FileError(path, f"the weights of {name} could not be loaded ({cause})") from error
    misfits = loading.misfits(made)
    if misfits:
        raise FileError(path, f"its weights do not fit {name}: {'; '.join(misfits)}")
    return made


def _with_weights(name: str, pretrained: bool | str, instead: str, **options: Any) -> Any:
    """``instead`` is the recipe to suggest if there is no network."""
    if isinstance(pretrained, str):
        return _from_file(name, pretrained, **options)
    try:
        return _create(name, pretrained=pretrained, **options)
    except Exception as error:  # The hub's client and the loaders raise all kinds of errors.
        if not pretrained:
            raise
        cause = textwrap.shorten(cause_of(error).splitlines()[0], 240)
        raise ValueError(
            f"the weights of {name} could not be loaded ({cause}). "
            "They come from huggingface.co. With no network, give their file as pretrained "
            "(--model.net.init_args.pretrained FILE), or train from nothing with "
            f"--config {instead}"
        ) from error


def encoder(name: str, pretrained: bool | str, in_channels: int, stride: int) -> Any:
    options: dict[str, Any] = {"in_chans": in_channels, "out_indices": _levels_of(name, stride)}
    return _with_weights(name, pretrained, "general", features_only=True, **options)


def transformer(name: str, pretrained: bool | str) -> Any:
    """A plain vision transformer that takes pictures of any size, without its classifier."""
    sketch = getattr(_sketch(name), "model", None)
    if not getattr(sketch, "dynamic_img_size", False):
        raise ValueError(
            f"{name} is no plain vision transformer that takes pictures of any size, as "
            "vit_base_patch14_reg4_dinov2.lvd142m is; PretrainedNet takes other encoders"
        )
    return _with_weights(name, pretrained, "morphological", num_classes=0)
