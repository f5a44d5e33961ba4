"""A trained model as one ONNX file."""

import contextlib
import copy
import importlib
import json
import logging
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import interpolate

from .._adapters.nets import (
    USUAL_MULTIPLE,
    contract_of,
    gives_logits,
    logits_from,
    one_for_two,
    run_at_any_size,
    run_padded,
)
from .._checks import require_extra
from .._images import resize_by_nearest
from .._io.files import PathLike, cause_of, write_file
from .._kernels.dispatch import modes
from ._foundation import FoundationNet
from ._trained import Settings, Trained

_Size = tuple[int, int, int]
# Batch, height and width: the traced ones, and those that the file is then tried on.
_TRACED = (2, 150, 170)
_TRIED = ((1, 128, 96), (3, 77, 141))
# In probability. Where a near tie falls otherwise, a few pixels may differ by more.
_MEAN_TOLERANCE = 1e-3
_WORST_TOLERANCE = 0.05
_FUNDUS_FRAMING = (
    "the fundus framing: crop the picture to the bounding box of its field of view, resize it so "
    "that this is {:g} pixels across, give each pixel outside it the colour of the nearest one "
    "inside, and take the output as 0 there"
)


class _Probabilities(Module):
    """What ``Segmenter`` computes for one view of a whole picture."""

    def __init__(self, net: Module, zoom: float, gives_logits: bool) -> None:
        super().__init__()
        self.net = net
        self.zoom = zoom
        self.gives_logits = gives_logits
        self.multiple = 1 if contract_of(net).takes_any_size else USUAL_MULTIPLE

    def forward(self, image: Tensor) -> Tensor:
        size = image.shape[-2:]
        if self.zoom != 1:
            zoomed = [torch.sym_int(length * self.zoom + 0.5) for length in size]
            image = interpolate(image, zoomed, mode="bicubic", antialias=True).clamp(0, 1)
        output = run_padded(self.net, image, self.multiple)
        logits = one_for_two(output if self.gives_logits else logits_from(output))
        found = logits.sigmoid() if logits.shape[1] == 1 else logits.softmax(1)
        if self.zoom == 1:
            return found
        if found.shape[1] > 1:
            return resize_by_nearest(found, size)
        return interpolate(found, size, mode="bicubic", antialias=True).clamp(0, 1)


def _onnxruntime() -> Any:
    require_extra("export", "exporting", "onnx", "onnxscript", "onnxruntime")
    return importlib.import_module("onnxruntime")


@contextlib.contextmanager
def _quick_and_quiet() -> Iterator[None]:
    """With open sizes, the tracer's cache costs four times what it saves."""
    config = importlib.import_module("torch._dynamo.config")
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        if hasattr(config, "fake_tensor_cache_enabled"):
            stack.enter_context(config.patch(fake_tensor_cache_enabled=False))
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


def _pictures(channels: int, zoom: float, count: int, *size: int) -> Tensor:
    """Blotches and grain, in uneven light."""
    generator = torch.Generator().manual_seed(0)
    height, width = (round(length / min(zoom, 1)) for length in size)
    blotches = torch.rand(count, channels, 12, 12, generator=generator)
    grain = torch.rand(count, 1, height, width, generator=generator)
    scene = 0.2 + 0.7 * interpolate(blotches, (height, width), mode="bilinear") + 0.1 * grain
    return scene * torch.linspace(0.3, 1, width)


def _sizes_for(net: Module) -> tuple[_Size, list[_Size]]:
    """A tracer that saw one window would take it that there is always one."""
    windows = [part.window for part in net.modules() if isinstance(part, FoundationNet)]
    if not windows:
        return _TRACED, list(_TRIED)
    count, height, width = _TRACED
    side = max(windows)
    return (count, side + height, side + width), [*_TRIED, (1, side + 21, side // 4)]


def _traced(model: Module, example: Tensor) -> Any:
    open_sizes = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)
    from .._kernels.dispatch.onnx_nodes import TRANSLATIONS  # It needs the export extra.

    try:
        with _quick_and_quiet(), modes.translating_extremes():
            program: Any = torch.onnx.export(
                model,
                (example,),
                input_names=["image"],
                output_names=["probabilities"],
                dynamic_shapes=(open_sizes,),
                dynamo=True,
                verbose=False,
                custom_translation_table=TRANSLATIONS,
                optimize=False,  # A runtime does that as it loads the file, many times as fast.
            )
    except torch.onnx.OnnxExporterError as error:
        cause = cause_of(error.__cause__ or error).strip().splitlines()[0]
        raise ValueError(f"this net cannot be exported at any size: {cause:.300}") from error
    graph = program.model_proto
    for value in (*graph.graph.input, *graph.graph.output):
        for axis, name in ((0, "batch"), (2, "height"), (3, "width")):
            value.type.tensor_type.shape.dim[axis].dim_param = name
    for node in graph.graph.node:
        del node.metadata_props[:]  # They quote the source, with this machine's paths.
    return graph


def _metadata(settings: Settings, outputs: int) -> dict[str, str]:
    count = max(outputs, 2)
    names = settings.classes.names if settings.classes else None
    metadata = {
        "class_names": json.dumps(names or [str(number) for number in range(count)]),
        "threshold": str(settings.threshold),
    }
    left_out = _left_out(settings)
    if left_out:
        metadata["left_to_the_caller"] = "; ".join(left_out)
    return metadata


def _left_out(settings: Settings) -> list[str]:
    steps = []
    diameter = getattr(settings.framing, "diameter", None)
    if diameter:
        steps.append(_FUNDUS_FRAMING.format(diameter))
    if getattr(settings.framing, "dark_vessels", False):
        steps.append("inverting a grey picture whose vessels are bright")
    area = getattr(settings.framing, "area", None)
    if area:
        steps.append(f"taking the best {area:.0%} of the field of view, in place of a threshold")
    if settings.bits not in (None, 16):
        steps.append(f"dividing 16-bit pictures by {2 ** (settings.bits or 0) - 1}")
    steps += [f"reading pictures with {name}={value}" for name, value in settings.reading.items()]
    return steps


@torch.no_grad()
def _difference(session: Any, model: Module, image: Tensor) -> float:
    expected = model(image)
    try:
        (found,) = session.run(None, {"image": image.numpy()})
    except Exception as error:  # The runtime's errors share no base.
        raise ValueError(f"the ONNX graph does not run: {cause_of(error):.300}") from error
    if found.shape != expected.shape:
        raise ValueError(f"the ONNX graph gives {found.shape}, and torch {tuple(expected.shape)}")
    errors = (torch.from_numpy(found) - expected).abs()
    if not (errors.mean() <= _MEAN_TOLERANCE and errors.max() <= _WORST_TOLERANCE):
        raise ValueError(f"the ONNX graph differs from torch by up to {errors.max():.2g}")
    return errors.max().item()


def export(trained: Trained, path: PathLike) -> float:
    """Write a model as one ONNX file, once onnxruntime has agreed with torch on other sizes.

    Its input ``image`` is float32 ``(N, C, H, W)`` in ``[0, 1]``, of any ``N``, ``H`` and ``W``.
    Its output ``probabilities`` is ``(N, classes, H, W)``; for two classes, the foreground's alone.
    The light modules and the zoom are inside, and the metadata holds ``class_names`` as JSON and
    ``threshold``. What the file cannot hold gets a warning. It needs the ``export`` extra.

    Args:
        trained: a net, or a ``Trained``.
        path: the file to write.

    Returns:
        The largest difference from torch's probabilities.

    Raises:
        ValueError: if the net cannot be traced at any size, or the graph disagrees with torch.
        FileError: if the file cannot be written.

    Examples:
        >>> models.export(models.Trained(torch.nn.Conv2d(3, 1, 1)), "net.onnx") < 1e-5
        True
    """
    onnxruntime = _onnxruntime()
    settings = trained.settings
    net = copy.deepcopy(trained.net).to("cpu", torch.float32).requires_grad_(False)
    channels = contract_of(net).in_channels or 3
    traced, tried = _sizes_for(net)
    example = _pictures(channels, settings.zoom, *traced)
    with torch.no_grad():
        are_logits = gives_logits(net, run_at_any_size(net.eval(), example))
    model = _Probabilities(net, settings.zoom, are_logits).eval()
    graph = _traced(model, example)
    outputs = graph.graph.output[0].type.tensor_type.shape.dim[1].dim_value
    for key, value in _metadata(settings, outputs).items():
        graph.metadata_props.add(key=key, value=value)

    config = getattr(net, "config", None)
    if isinstance(config, dict) and config.get("licence"):
        graph.metadata_props.add(key="encoder_licence", value=config["licence"])

    content = graph.SerializeToString()
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    try:
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    except Exception as error:  # The runtime's errors share no base.
        raise ValueError(f"the ONNX graph does not load: {cause_of(error):.300}") from error
    images = (_pictures(channels, settings.zoom, *shape) for shape in tried)
    difference = max(_difference(session, model, image) for image in images)
    write_file(path, content)
    for step in _left_out(settings):
        warnings.warn(f"the file cannot hold {step}; your program must do that", stacklevel=2)
    return difference
