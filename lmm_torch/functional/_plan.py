"""All that a call decides from shapes, dtypes and options. It is checked once, and remembered."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypedDict

import torch

from .._checks import check_bound, check_choice, check_temperature, integer
from .._conditions import DEFAULT_M, refuse_bytes
from .._kernels.border import Border
from .._kernels.dispatch import modes
from .._kernels.terms import Selection
from .._operands import promoted
from ._geometry import Geometry, Ints, check_padding_value
from ._integers import check_dtype
from ._operator import Gives, Kind
from ._spaces import GreyLevels, classical_space


class Options(TypedDict, total=False):
    """The keyword arguments that operators share; the module ``functional`` describes them."""

    M: float
    law: str
    origin: Ints | None
    padding: str | Ints
    padding_mode: str
    padding_value: float
    stride: Ints
    dilation_rate: Ints
    groups: int | None
    temperature: float
    dtype: torch.dtype | None
    memory_format: torch.memory_format


LAWS = ("additive", "multiplicative")
_OPTIONS = tuple(Options.__annotations__)
# The integers that kernels take as they are, and the highest value of each.
_NARROW = {torch.bool: 1, torch.uint8: 255, torch.uint16: 65535}
_UNCHANGING = frozenset({int, float, str, type(None), torch.dtype, torch.memory_format})
# A tensor's shape and dtype.
Form = tuple[torch.Size, torch.dtype]


def _probe_axes(f: torch.Size, b: torch.Size, name: str, groups: int | None) -> int:
    """Check that the shapes suit each other, and count the spatial axes."""
    axes = len(b) if groups is None else len(b) - 2
    if not 1 <= axes <= 3:
        problem = (
            f"{name} must have 1, 2 or 3 axes; for a bank of probes, pass groups"
            if groups is None
            else f"with groups, {name} must be a bank (out, C // groups, *size) of 1 to 3 axes"
        )
    elif 0 in b:
        problem = f"{name} has an empty support; it needs at least one point"
    elif len(f) < axes or (groups is not None and len(f) - axes not in (1, 2)):
        layout = "(..., *size)" if groups is None else "(N, C, *size) or (C, *size)"
        problem = f"f must be {layout} with {axes} spatial axes"
    elif 0 in f[-axes:]:
        problem = "f must have at least one pixel along each spatial axis"
    elif groups is not None and (f[-axes - 1] != groups * b[1] or b[0] % groups):
        problem = (
            f"with groups={groups}, {name} must be (out, C // groups, *size), where C is the "
            "number of channels of f and groups divides both C and out"
        )
    else:
        return axes
    raise ValueError(f"{problem}; got f of shape {tuple(f)}, {name} of shape {tuple(b)}")


def _check_options(options: Options) -> None:
    for option in options:
        if option not in _OPTIONS:
            raise TypeError(f"unknown argument {option!r}; options are {', '.join(_OPTIONS)}")
    if "M" in options:
        check_bound(options["M"])
    if "law" in options:
        check_choice(options["law"], "law", LAWS)
    if "temperature" in options:
        check_temperature(options["temperature"])
    if options.get("memory_format") not in (None, torch.contiguous_format, torch.preserve_format):
        raise ValueError("memory_format must be torch.contiguous_format or torch.preserve_format")
    if "padding_value" in options:
        mode = options.get("padding_mode", "ignore")
        M = options.get("M", DEFAULT_M)
        check_padding_value(options["padding_value"], mode, M)


class Plan:
    """Nothing changes it once it is built, but for the selections that it keeps."""

    def __init__(self, kind: Kind, image: Form, probes: Sequence[Form], options: Options) -> None:
        _check_options(options)
        self.names = kind.names(len(probes))
        self._read_shapes(kind, image[0], [shape for shape, _ in probes], options)
        self.is_flat = all([dtype == torch.bool for _, dtype in probes])  # noqa: C419
        is_hard = not options.get("temperature") and kind.gives is not Gives.MEAN
        self.only_selects = kind.gives is Gives.TERM and self.is_flat and is_hard
        # Otherwise M makes no difference, and an image is as good as grey levels.
        self.refuses_images = "M" not in options and not self.only_selects
        if self.refuses_images:
            refuse_bytes(image[1], "this operator")

        M = options.get("M", DEFAULT_M)
        law = options.get("law", "additive")
        stays_grey = self.only_selects or (kind.slides_once and is_hard and law == "additive")
        self.space = GreyLevels(M) if stays_grey else classical_space(kind, law, M)
        # Factors may be as large as they like.
        self.highest_height = M if law == "additive" or kind.gives is Gives.LOG_RATIO else math.inf
        self.level = options.get("padding_value", 0.0)
        self.keeps_layout = options.get("memory_format") == torch.preserve_format

        asked = options.get("dtype")
        self.has_asked = asked is not None
        check_dtype(asked, image[1], self.only_selects)
        self.dtype, self.working = promoted([image[1], *[dtype for _, dtype in probes]])
        if asked is not None:
            self.dtype = asked
            self.working = promoted([self.working, asked])[1]
        elif image[1] == torch.bool and self.is_flat and is_hard:
            self.dtype = self.dtype if kind.gives is Gives.LOG_RATIO else torch.bool
        self.keeps_integers = (
            self.only_selects
            and self.dtype == image[1]
            and _NARROW.get(self.dtype, math.nan) <= M
            and self.geometry.mode != "constant"
        )
        # Converting it would take as long as a small filter.
        is_classical = kind.slides_once and stays_grey and M == math.inf and not self.has_asked
        self.keeps_bfloat16 = is_classical and (image[1], self.working) == (
            torch.bfloat16,
            torch.float32,
        )
        self._selections: dict[Any, Selection] | None = None

    def _read_shapes(
        self, kind: Kind, f: torch.Size, probes: list[torch.Size], options: Options
    ) -> None:
        groups = options.get("groups")
        groups = None if groups is None else integer(groups, "groups", 1)
        pairs = zip(probes, self.names, strict=True)
        axes, *_ = [_probe_axes(f, b, name, groups) for b, name in pairs]
        self.geometry = Geometry(
            axes,
            options.get("origin"),
            options.get("padding", "same"),
            options.get("padding_mode", "ignore"),
            options.get("stride", 1),
            options.get("dilation_rate", 1),
        )
        first, *others = probes
        for other in others:
            self._check_alike(first, other)
        self.outputs = 1 if groups is None else first[0]
        # Of each input channel, for a depthwise operator.
        self.copies = 1 if groups is None else first[0] // groups
        self.is_batch_of_maps = len(f) == axes + 2 >= 4 and f[1] > 1
        if kind.is_depthwise and groups is not None and first[1] != 1:
            raise ValueError(
                "this operator is depthwise: groups must equal the number of channels, "
                f"{f[-axes - 1]}, with a bank (out, 1, *size); got groups={groups}"
            )

    def _check_alike(self, first: torch.Size, other: torch.Size) -> None:
        spatial = len(first) - self.geometry.axes
        centred = self.geometry.padding is None and self.geometry.origin is None
        alike = len(first) == len(other) and first[:spatial] == other[:spatial]
        if not (alike if centred else first == other):
            raise ValueError(
                f"{', '.join(self.names)} must have the same axes and channels, and the same size "
                f"if origin or padding is given; got {tuple(first)} and {tuple(other)}"
            )

    def _selection(
        self,
        image: torch.Size,
        probe: torch.Size,
        sign: int,
        is_reflected: bool,
        whole: bool,
        M: float,
    ) -> Selection:
        geometry = self.geometry
        window = geometry.window(image, probe, is_reflected, whole)
        border = Border(geometry.mode, self.space.enter_level(float(self.level)))
        settings = (sign, is_reflected, border, M, self.only_selects)
        return Selection.of(image, probe, geometry.axes, window, *settings)

    def selection(self, *arguments: Any) -> Selection:
        """``_selection``, remembered if this plan is."""
        if self._selections is None:
            return self._selection(*arguments)
        found = self._selections.get(arguments)
        if found is None:
            found = self._selections[arguments] = self._selection(*arguments)
        return found


@functools.lru_cache(maxsize=1024, typed=True)
def _remembered(kind: Kind, image: Form, probes: tuple[Form, ...], /, **options: Any) -> Plan:
    plan = Plan(kind, image, probes, options)  # type: ignore[arg-type]
    plan._selections = {}
    return plan


def _cannot_change(value: Any) -> bool:
    if type(value) is tuple:
        return all(type(entry) is int for entry in value)
    return type(value) in _UNCHANGING


def plan_for(kind: Kind, image: Form, probes: tuple[Form, ...], options: Options) -> Plan:
    """Planning takes longer than a small filter. In a graph, though, sizes may be symbols."""
    if not modes.is_traced():
        values = options.values()
        if _UNCHANGING.issuperset(map(type, values)) or all(map(_cannot_change, values)):
            return _remembered(kind, image, probes, **options)
    return Plan(kind, image, probes, options)
