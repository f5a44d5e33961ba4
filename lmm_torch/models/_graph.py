"""A user's own net as data: its layers, and the steps between them.

A file can name only the layers and the functions that are listed here, so loading it runs no code
of its own.
"""

import copy
import inspect
import itertools
import json
import math
import operator
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, fx
from torch.nn import Module, Parameter, functional
from torch.nn.utils import parametrize

from .. import light, nn
from .._adapters.nets import USUAL_MULTIPLE, contract_of
from .._kernels.dispatch import modes
from ._net import check_size, register, tie, ties_among

_TORCH_LAYERS = """
    Conv2d Conv3d ConvTranspose2d Linear BatchNorm2d BatchNorm3d GroupNorm InstanceNorm2d
    InstanceNorm3d ReLU ReLU6 LeakyReLU PReLU ELU GELU SiLU Hardswish Hardsigmoid Sigmoid Softmax
    Tanh Identity Dropout Dropout2d Dropout3d AvgPool2d AvgPool3d MaxPool2d MaxPool3d
    AdaptiveAvgPool2d Upsample PixelShuffle PixelUnshuffle Flatten Unflatten
"""
_TORCH_FUNCTIONS = "cat stack maximum minimum where"
_FUNCTIONAL = "relu leaky_relu gelu silu softmax interpolate avg_pool2d max_pool2d pad"
_OPERATORS = "add sub mul truediv floordiv mod pow neg getitem lt le gt ge"
_METHODS = """
    abs amax amin asinh chunk clamp contiguous exp flatten flip log logsumexp mean permute relu
    reshape sigmoid softmax split sqrt square squeeze sum tanh transpose unflatten unsqueeze
"""
_STATED = ("in_channels", "reach", "multiple", "takes_any_size", "largest_tile", "gives_logits")
_RESIZING = ("avgpool2d", "getitem", "interpolate", "maxpool2d", "squeeze", "upsample")
_MOST_STEPS = 10_000
# These arguments are grey levels, and no sizes.
_LEVELS = ("M", "h", "padding_value", "temperature")


def _named(home: Any, prefix: str, names: str) -> dict[str, Any]:
    return {f"{prefix}.{name}": getattr(home, name) for name in names.split()}


def _layers_of(package: Any) -> dict[str, Any]:
    public = _named(package, package.__name__, " ".join(package.__all__))
    return {name: kind for name, kind in public.items() if isinstance(kind, type)}


_LAYERS = _named(torch.nn, "torch.nn", _TORCH_LAYERS) | _layers_of(nn) | _layers_of(light)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **_named(torch, "torch", _TORCH_FUNCTIONS + _METHODS.replace("contiguous", "")),
    **_named(functional, "functional", _FUNCTIONAL),
    **_named(operator, "operator", _OPERATORS),
    **_named(Tensor, "Tensor", _METHODS + "expand size view"),
}
_LAYER_NAMES = {kind: name for name, kind in _LAYERS.items()}
_FUNCTION_NAMES = {function: name for name, function in _FUNCTIONS.items()}


class _Tracer(fx.Tracer):
    # Or a step on a buffer would be computed at once, and leave a tensor that has no name.
    proxy_buffer_attributes = True

    def is_leaf_module(self, module: Module, name: str) -> bool:
        is_known = parametrize.type_before_parametrizations(module) in _LAYER_NAMES
        return is_known or super().is_leaf_module(module, name)


def _torch_arguments(layer: Module, kind: type) -> dict[str, Any]:
    """Torch's layers have no ``config``, but keep each argument as an attribute of its name."""
    names = [name for name in inspect.signature(kind).parameters if hasattr(layer, name)]
    kept = {name: getattr(layer, name) for name in names}
    if "bias" in kept:
        kept["bias"] = kept["bias"] is not None
    return kept


def _described(layer: Module) -> dict[str, Any]:
    kind = parametrize.type_before_parametrizations(layer)
    name = _LAYER_NAMES.get(kind, "")
    if name.startswith("torch."):
        return {"layer": name, "arguments": _torch_arguments(layer, kind)}
    if not (name and hasattr(layer, "config")):
        raise ValueError(f"a model file cannot name the layer {kind.__name__}")
    return {"layer": name, "arguments": layer.config}


def _encoded(value: Any, places: dict[fx.Node, int]) -> Any:
    if isinstance(value, fx.Node):
        return {"result": places[value]}
    if isinstance(value, slice):
        return {"slice": _encoded([value.start, value.stop, value.step], places)}
    if isinstance(value, (list, tuple)):
        return [_encoded(each, places) for each in value]
    if isinstance(value, dict):
        raise ValueError("it returns or passes on a dict; return the logits alone")
    return {"ellipsis": None} if value is Ellipsis else value


def _decoded(value: Any, result: Callable[[int], Any]) -> Any:
    if isinstance(value, list):
        return tuple(_decoded(each, result) for each in value)
    if not isinstance(value, dict):
        return value
    if "slice" in value:
        return slice(*_decoded(value["slice"], result))
    return Ellipsis if "ellipsis" in value else result(value["result"])


def _step(node: fx.Node, places: dict[fx.Node, int]) -> dict[str, Any]:
    target: Any = node.target
    arguments = node.args
    if node.op == "call_method":
        target = f"Tensor.{target}"
    elif target is getattr and arguments[1] == "shape":
        target, arguments = "Tensor.size", arguments[:1]
    elif target is operator.getitem and isinstance(arguments[1], list):
        # Lists come back as tuples, which index several axes unless they lie within another.
        target, arguments = "operator.getitem", (arguments[0], (arguments[1],))
    elif node.op == "call_function":
        target = _FUNCTION_NAMES.get(target, target.__name__)
    kind = "function" if node.op in ("call_method", "call_function") else node.op
    if kind == "function" and target not in _FUNCTIONS:
        raise ValueError(f"a model file cannot name the function {target}")
    keywords = {name: _encoded(value, places) for name, value in node.kwargs.items()}
    return {"kind": kind, "target": target, "args": _encoded(arguments, places), "kwargs": keywords}


def _plain_state(net: Module) -> dict[str, Tensor]:
    """With what parametrizations give in place of their own parameters."""
    state = net.state_dict() | dict(net.named_buffers(remove_duplicate=False))
    for name, layer in net.named_modules():
        for own, chain in getattr(layer, "parametrizations", {}).items():
            if any(parameter.requires_grad for parameter in chain.parameters()):
                raise ValueError(
                    f"{name}.{own} is parametrized, and would learn freely once it is loaded. To "
                    "store it so, call torch.nn.utils.parametrize.remove_parametrizations first"
                )
            state[f"{name}.{own}"] = getattr(layer, own).detach()
    return state


def uncompiled(net: Module) -> Module:
    """What ``torch.compile`` has wrapped, or else the net itself."""
    inner = net._modules.get("_orig_mod")
    return net if inner is None else inner


def refuse_hooks(net: Module) -> None:
    for name, part in net.named_modules():
        if modes.has_forward_hooks(part):
            raise ValueError(f"{name or 'it'} has a forward hook, which is code; remove that")


def _traceable_copy(net: Module) -> Module:
    """Tracing leaves constants on a net."""
    net = copy.deepcopy(net).cpu().eval()
    for part in list(net.modules()):
        for name, child in list(part._modules.items()):
            if child is not None:
                part._modules[name] = uncompiled(child)
    return torch.nn.Sequential(net) if _Tracer().is_leaf_module(net, "") else net


@register
class Graph(Module):
    """What ``save`` makes of a user's own net, and ``load`` returns. Its layers keep their names.

    Args:
        layers: by name, each one's class and arguments.
        tensors: by name, the shape of each that a step uses itself, and whether it learns.
        steps: in order. The first is the image, and the last gives the result.
        stated: the attributes of ``Net``.
    """

    def __init__(
        self,
        layers: dict[str, Any],
        tensors: dict[str, Any],
        steps: list[dict[str, Any]],
        stated: dict[str, Any],
    ) -> None:
        super().__init__()
        self._described: dict[str, Any] = {"layers": layers, "tensors": tensors, "steps": steps}
        for path, layer in layers.items():
            arguments = {name: _decoded(value, int) for name, value in layer["arguments"].items()}
            self._place(path, _LAYERS[layer["layer"]](**arguments))
        for path, tensor in tensors.items():
            self._place(path, Parameter(torch.zeros(tensor["shape"]), tensor["learns"]))
        for name in _STATED:
            setattr(self, name, stated[name])
        self._last_use: dict[int, int] = {}
        for place, step in enumerate(steps):
            self._check(step, place)
        if stated["gives_logits"] is None and self._ends_in_probabilities():
            self.gives_logits = False

    @property
    def config(self) -> dict[str, Any]:
        return self._described | {"stated": {name: getattr(self, name) for name in _STATED}}

    def _place(self, path: str, part: Module | Parameter) -> None:
        *parents, name = path.split(".")
        owner: Module = self
        for parent in parents:
            if parent not in owner._modules:
                owner.add_module(parent, Module())
            owner = owner.get_submodule(parent)
        if isinstance(part, Module):
            owner.add_module(name, part)
        else:
            owner.register_parameter(name, part)

    def _check(self, step: dict[str, Any], place: int) -> None:
        targets = {
            "placeholder": [step["target"]] if place == 0 else [],
            "call_module": self._described["layers"],
            "get_attr": self._described["tensors"],
            "function": _FUNCTIONS,
            "output": ["output"],
        }
        used: list[int] = []
        _decoded([*step["args"], *step["kwargs"].values()], used.append)
        if step["target"] not in targets[step["kind"]] or any(n not in range(place) for n in used):
            raise ValueError(f"step {place} asks for something unknown")
        self._last_use |= dict.fromkeys(used, place)

    def _ends_in_probabilities(self) -> bool:
        """Whether a sigmoid or a softmax comes last, but for steps that only resize its result."""
        steps = self._described["steps"]
        step = steps[-1]
        while step["args"] and isinstance(step["args"][0], dict) and "result" in step["args"][0]:
            step = steps[step["args"][0]["result"]]
            kind = step["target"]
            if step["kind"] == "call_module":
                kind = self._described["layers"][kind]["layer"]
            name = kind.rpartition(".")[2].lower().replace("_", "")
            if name not in _RESIZING:
                return name in ("sigmoid", "softmax", "hardsigmoid")
        return False

    @staticmethod
    def check_arguments(arguments: dict[str, Any]) -> None:
        """Those of a file, before anything is built of them."""
        if len(arguments["steps"]) + len(arguments["layers"]) > _MOST_STEPS:
            raise ValueError(f"it has more than {_MOST_STEPS} steps and layers")
        for layer in arguments["layers"].values():
            if {"device", "dtype"} & set(layer["arguments"]):
                raise ValueError("a layer must not name a device or a dtype")
            sizes = [value for name, value in layer["arguments"].items() if name not in _LEVELS]
            check_size([n for n in _numbers_in(sizes) if n != math.inf])
        check_size(_numbers_in(list(arguments["stated"].values())))

    @classmethod
    def of(cls, net: Module) -> Self:
        """Trace a net as it is in eval mode, and check the copy against it on a small picture."""
        net = _traceable_copy(net)
        state = _plain_state(net)
        nodes = list(_Tracer().trace(net).nodes)
        places = {node: place for place, node in enumerate(nodes)}
        called = [str(node.target) for node in nodes if node.op == "call_module"]
        used = [str(node.target) for node in nodes if node.op == "get_attr"]
        if any(name not in state for name in used):
            raise ValueError("it uses a tensor that is neither a parameter nor a buffer")
        learnt = {name for name, each in net.named_parameters() if each.requires_grad}
        contract = contract_of(net)
        stated = {name: getattr(contract, name) for name in _STATED}
        firsts = [getattr(net.get_submodule(name), "in_channels", None) for name in called]
        if isinstance(net, torch.nn.Sequential):
            # That of the layer which runs first, whatever order they were registered in.
            stated["in_channels"] = next(filter(None, firsts), None)
        description = {
            "layers": {name: _described(net.get_submodule(name)) for name in called},
            "tensors": {
                name: {"shape": state[name].shape, "learns": name in learnt} for name in used
            },
            "steps": [_step(node, places) for node in nodes],
            "stated": stated,
        }
        arguments = json.loads(json.dumps(description))
        cls.check_arguments(arguments)
        graph = cls(**arguments).eval()
        graph.load_state_dict({name: state[name] for name in graph.state_dict()})
        _learn_as(graph, net)
        _check_alike(graph, net.float(), [stated["in_channels"], *firsts])
        return graph

    def forward(self, image: Tensor) -> Any:
        results = {0: image}
        for place, step in enumerate(self._described["steps"][1:], 1):
            args = _decoded(step["args"], results.__getitem__)
            kwargs = {k: _decoded(v, results.__getitem__) for k, v in step["kwargs"].items()}
            if step["kind"] == "output":
                return args[0]
            if step["kind"] == "get_attr":
                results[place] = self.get_parameter(step["target"])
            elif step["kind"] == "call_module":
                results[place] = self.get_submodule(step["target"])(*args, **kwargs)
            else:
                results[place] = _FUNCTIONS[step["target"]](*args, **kwargs)
            results = {n: x for n, x in results.items() if self._last_use.get(n, 0) > place}
        raise ValueError("this net has no last step")


def _learn_as(graph: Graph, net: Module) -> None:
    """Freeze and tie the graph's parameters as the net's are."""
    own = dict(net.named_parameters(remove_duplicate=False))
    names = [name for name, _ in graph.named_parameters()]
    for name in names:
        graph.get_parameter(name).requires_grad_(name in own and own[name].requires_grad)
    for name, first in ties_among({name: own[name] for name in names if name in own}).items():
        tie(graph, name, first)


def _numbers_in(value: Any) -> list[float]:
    if isinstance(value, list):
        return [number for each in value for number in _numbers_in(each)]
    return [abs(value)] if isinstance(value, (int, float)) else []


def _trial(net: Module, side: int, channels: list[int | None]) -> tuple[Tensor, Any]:
    """The first random input that the net takes, pictures or else volumes, and its result."""
    counts = dict.fromkeys(filter(None, [*channels[:2], 3, 1, *channels]))
    errors = []
    for size in ((side, side), (side // 2,) * 3):
        for count, batch in itertools.product(counts, (2, 1)):
            images = torch.rand(batch, count, *size, device="cpu")
            try:
                return images, net(images)
            except (RuntimeError, ValueError, IndexError) as error:
                errors.append(error)
    raise ValueError(f"it fails on a picture of {side}x{side} in [0, 1] ({errors[0]})")


@torch.no_grad()
def _check_alike(graph: Graph, net: Module, channels: list[int | None]) -> None:
    """A layer may have been changed in ways that it does not show."""
    side = math.lcm(graph.config["stated"]["multiple"], 2 * USUAL_MULTIPLE)
    images, expected = _trial(net, side, channels)
    try:
        torch.testing.assert_close(graph(images), expected, rtol=1e-3, atol=1e-4)
    except AssertionError:
        raise ValueError("a copy that is built from its layers gives another result") from None
