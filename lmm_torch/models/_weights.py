"""Model files: safetensors, with a format version and a JSON config in the header."""

import contextlib
import dataclasses
import hashlib
import json
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch.nn import Module

from .._adapters.nets import weight_shapes
from .._checks import check_choice
from .._io.classes import Classes
from .._io.files import FileError, NeedsItsNet, PathLike, cause_of, write_file
from . import _morphological_unet  # noqa: F401  (it registers a net that older files hold)
from ._framing import Framing
from ._graph import Graph, refuse_hooks, uncompiled
from ._net import build, describe, tie, ties_among
from ._trained import Settings, Trained

FORMAT_VERSION = 6
_CUSTOM = "custom"
SHIPPED = {"drive": "vessel_net", "fundus": "fundus_net", "morphological": "morphological_net"}


def _checksum(tensors: dict[str, torch.Tensor]) -> str:
    """safetensors notices a file that is cut short, but not one whose numbers have changed."""
    digest = hashlib.sha256()
    for key in sorted(tensors):
        digest.update(tensors[key].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _stored_framing(framing: Framing) -> dict[str, Any]:
    if type(Framing.named(framing.name)) is not type(framing):
        raise ValueError(f"a model file cannot name your own {type(framing).__name__}")
    return {"name": framing.name, **vars(framing)}


def _stored(settings: Settings) -> dict[str, Any]:
    """As JSON."""
    return dataclasses.asdict(settings) | {"framing": _stored_framing(settings.framing)}


def _whole(net: Module) -> Module:
    """The net, or a copy that a file can describe."""
    net = uncompiled(net)
    try:
        refuse_hooks(net)
        if describe(net):
            return net
        with torch.random.fork_rng(devices=[]):
            return Graph.of(net)
    except Exception as error:  # Tracing a user's code raises all kinds of errors.
        raise ValueError(
            f"this net cannot be stored whole: {cause_of(error)}. To store its weights alone, save "
            "Trained(net), and give the net to load, or to the commands with --net-config"
        ) from error


def _learning_of(net: Module) -> dict[str, Any]:
    """Whether each parameter learns, and the first name of each that has several."""
    named = dict(net.named_parameters(remove_duplicate=False))
    learns = {name: parameter.requires_grad for name, parameter in named.items()}
    return {"learns": learns, "tied": ties_among(named)}


def save(trained: Trained | Module, path: PathLike, **settings: Any) -> None:
    """Write a net and its settings to one file, which ``load`` and the commands open.

    A file may not name code. So your own net is traced, and stored as its layers and the steps
    between them; one with other layers than ours and torch's usual ones is refused.

    Args:
        trained: a net, or a ``Trained``. Of your own net in a ``Trained``, only the weights are
            stored, which suits any net, but ``load`` then needs it built.
        path: the file.
        **settings: fields of ``Settings``, such as ``threshold``.

    Raises:
        ValueError: if your own net cannot be stored whole.
        FileError: if the file cannot be written.

    Examples:
        >>> mine = torch.nn.Sequential(nn.ToLIP(), nn.TopHat(1, 4, 5), torch.nn.Conv2d(4, 1, 1))
        >>> models.save(mine, "net.safetensors", threshold=0.4)
        >>> models.load("net.safetensors").settings.threshold
        0.4
    """
    if isinstance(trained, Module):
        trained = Trained(_whole(trained))
    trained = Trained(trained.net, settings=trained.settings, **settings)
    net = trained.net
    config = describe(net) or {"architecture": _CUSTOM, "arguments": {}}
    config |= _stored(trained.settings) | _learning_of(net)
    # Copies, since safetensors refuses weights that are tied.
    tensors = {key: value.cpu().contiguous().clone() for key, value in net.state_dict().items()}
    metadata = {
        "format_version": str(FORMAT_VERSION),
        "config": json.dumps(config),
        "sha256": _checksum(tensors),
    }
    write_file(path, safetensors.torch.save(tensors, metadata))


def _read(path: Path) -> tuple[dict[str, str], dict[str, torch.Tensor]]:
    if not path.is_file():
        raise FileError(path, "no such weights file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            names = file.keys()
            return file.metadata() or {}, {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        if path.suffix in (".ckpt", ".pt", ".pth"):
            cause = "a pickle could run code; use the model.safetensors that fit writes"
        else:
            cause = f"damaged, or not a safetensors file ({cause_of(error)})"
        raise FileError(path, cause) from error


def _migrate_arguments(description: dict[str, Any]) -> None:
    """Those of a net, and of the nets within it."""
    arguments = description["arguments"]
    arguments.pop("least_cover", None)
    light = arguments.pop("light", None)
    if light is not None:
        arguments["pointwise"] = light
    for part in arguments.values():
        if isinstance(part, dict):
            _migrate_arguments(part)


def _migrated(config: dict[str, Any], version: int) -> dict[str, Any]:
    if version == 1:
        config = {"area": None, "classes": None, "upright": False} | config
    if version <= 2:
        fields = {name: config[name] for name in ("diameter", "area")}
        is_fundus = any(value is not None for value in fields.values())
        config["framing"] = {"name": "fundus", **fields} if is_fundus else {"name": "whole"}
    if version <= 3:
        config |= {"zoom": 1.0, "bits": None, "largest_side": None}
    if version <= 4:
        _migrate_arguments(config)
    if version <= 5:
        config |= {"learns": {}, "tied": {}}
    return config


def _tuples(stored: Any) -> Any:
    return tuple(map(_tuples, stored)) if isinstance(stored, list) else stored


def _settings_in(config: dict[str, Any]) -> Settings:
    threshold = float(config["threshold"])
    if not 0 <= threshold <= 1:
        raise ValueError("its threshold is out of range")
    classes = None
    if config["classes"]:
        classes = Classes(**{name: _tuples(value) for name, value in config["classes"].items()})
    reading = dict(config.get("reading", {}))
    if set(reading) - {"value_range", "keep_alpha"}:
        raise ValueError("it names an unknown way to read pictures")
    framing = Framing.named(**config["framing"])
    bits = config["bits"]
    if bits not in (None, *range(1, 17)):
        raise ValueError("its depth is out of range")
    side = None if config["largest_side"] is None else int(config["largest_side"])
    upright = bool(config["upright"])
    return Settings(threshold, framing, classes, upright, reading, config["zoom"], bits, side)


def _build(config: dict[str, Any], tensors: dict[str, torch.Tensor], net: Module | None) -> Trained:
    settings = _settings_in(config)
    if any(tensor.isnan().any() for tensor in tensors.values()):
        raise ValueError("it holds NaN")
    if net is None:
        with torch.random.fork_rng(devices=[]):
            net = build(config, sum(tensor.numel() for tensor in tensors.values()))
        for name, first in config["tied"].items():
            tie(net, name, first)
        for name, learns in config["learns"].items():
            net.get_parameter(name).requires_grad_(learns)
    net.load_state_dict(tensors)
    return Trained(net.eval(), settings=settings)


def _check_fit(net: Module, tensors: dict[str, torch.Tensor], path: Path) -> None:
    misfits = weight_shapes(net.state_dict()) ^ weight_shapes(tensors)
    if misfits:
        name, _ = min(misfits)
        raise FileError(path, f"its weights are for another net: {name} does not fit")


def _config_in(metadata: dict[str, str], path: Path) -> dict[str, Any]:
    version = metadata.get("format_version", "")
    if not version.isdecimal() or "config" not in metadata:
        raise FileError(path, "not an lmm_torch model: it has no format version and config")
    if int(version) > FORMAT_VERSION:
        raise FileError(
            path, f"format version {version} is newer than {FORMAT_VERSION}; upgrade lmm-torch"
        )
    with _blaming(path):
        return _migrated(json.loads(metadata["config"]), int(version))


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, RuntimeError, MemoryError, AttributeError) as error:
        cause = f"unknown or missing {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise FileError(path, f"damaged weights file ({cause})") from error


def load_settings(path: PathLike) -> Settings:
    """The settings alone of a model file, also if its net is a user's own.

    Args:
        path: the model file.

    Returns:
        Its ``Settings``.

    Raises:
        FileError: if the file is missing, damaged, or from a newer release.

    Examples:
        >>> models.save(models.Trained(torch.nn.Conv2d(3, 1, 1), 0.4), "net.safetensors")
        >>> models.load_settings("net.safetensors").threshold
        0.4
    """
    path = Path(path)
    config = _config_in(_read(path)[0], path)
    with _blaming(path):
        return _settings_in(config)


def load(path: PathLike, net: Module | None = None) -> Trained:
    """Read what ``save`` or ``lmm-torch fit`` wrote. The net is in eval mode.

    A file never runs code, so if it holds only the weights of your own net, pass that as ``net``.

    Args:
        path: the model file.
        net: your own net, built as it was, if the file holds only its weights.

    Returns:
        A ``Trained``: the net and its settings.

    Raises:
        FileError: if the file is missing, damaged, or from a newer release; or if it needs ``net``,
            or does not fit it.

    Examples:
        >>> models.save(models.Trained(models.SegmentationNet(), 0.4), "net.safetensors")
        >>> models.load("net.safetensors").settings.threshold
        0.4
    """
    path = Path(path)
    metadata, tensors = _read(path)
    config = _config_in(metadata, path)
    # A file that another tool wrote need not have a checksum.
    if "sha256" in metadata and metadata["sha256"] != _checksum(tensors):
        raise FileError(path, "damaged weights file (its checksum does not match)")
    if net is not None:
        _check_fit(net, tensors, path)
    with _blaming(path):
        if net is not None or config["architecture"] != _CUSTOM:
            return _build(config, tensors, net)
    raise NeedsItsNet(
        path,
        "it holds the weights of a user's own net, and a model file never runs code; name the "
        "config.yaml of its run with --net-config, or in Python pass net= to models.load",
    )


def shipped(name: str = "fundus") -> Trained:
    """A net in the package, with its settings. None is a medical device.

    Each maps ``(N, 3, H, W)`` to logits ``(N, 1, H, W)``; ``vessels.NetSegmenter`` prepares a
    photograph for it.

    Args:
        name: ``"fundus"``, trained on HRF and CHASE_DB1; or ``"drive"`` or ``"morphological"``,
            trained on DRIVE and so for research and education only.

    Returns:
        A ``Trained``, whose net is in eval mode.

    Raises:
        ValueError: if there is no net of that name.

    Examples:
        >>> models.shipped("fundus").settings.framing.diameter
        800.0
    """
    check_choice(name, "name", tuple(SHIPPED))
    with resources.as_file(resources.files(__package__) / f"{SHIPPED[name]}.safetensors") as path:
        trained = load(path)
    # On its validation images, being quick costs the fundus net under 0.001 of F1 and of AUC.
    own = {"quick": name == "fundus", "dark_vessels": True}
    framing = Framing.named("fundus", **vars(trained.settings.framing) | own)
    return Trained(trained.net, settings=trained.settings, framing=framing)
