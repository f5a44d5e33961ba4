"""One call of an operator: its plan, the conditions on its values, and its way to the kernel."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import check_temperature, check_tensor
from .._conditions import (
    as_footprint,
    as_probe,
    is_binary,
    is_unread,
    unless_an_image,
    with_support,
)
from .._kernels.memory import laid_out
from .._kernels.sliding import slide, slide_twice
from .._kernels.terms import FIRST, Probe, Rank, working_dtype
from .._public import plain
from ._integers import as_floats, as_integers, integer_levels, kept_exact, within
from ._operator import Gives, Kind, Operator
from ._plan import Options, plan_for


def _read_probe(b: Tensor, name: str, f: Tensor, kind: Kind, options: Options) -> Probe:
    """Integers of 0 and 1 are a footprint. Where they cannot be read, the call must tell."""
    check_tensor(b, name)
    b = plain(b)  # One that came in a list may still be of another class.
    if b.dtype == torch.bool:
        return Probe(b)
    if not is_unread(b):
        return Probe(as_probe(b, name))
    asked = options.get("dtype")
    is_refused_with_heights = f.dtype in (torch.uint8, torch.uint16) and "M" not in options
    if f.dtype == torch.bool or is_refused_with_heights or (asked and not asked.is_floating_point):
        return Probe(as_footprint(b, name))
    has_factors = kind.gives is Gives.LOG_RATIO or options.get("law") == "multiplicative"
    return Probe(as_probe(b, name, one=float(has_factors)))


class Call:
    """An operator computes between its ``enter`` and its ``leave``, in the caller's own axes.

    Layers pass a ``Probe``, which is valid as it is. Users pass tensors, which are checked.
    """

    def __init__(
        self, operator: Operator[...], f: Tensor, given: Sequence[Any], options: Options
    ) -> None:
        check_tensor(f, "f")
        kind = operator.kind
        temperature = options.get("temperature", 0.0)
        if temperature:
            check_temperature(temperature)
            options = options | {"temperature": 1.0}  # Annealing would need a plan for every step.
        self.probes = []
        forms = []
        for b, name in zip(given, kind.names(len(given)), strict=True):
            probe = b if isinstance(b, Probe) else _read_probe(b, name, f, kind, options)
            self.probes.append(probe)
            forms.append((probe.values.shape, probe.values.dtype))
        self.plan = plan = plan_for(kind, (f.shape, f.dtype), tuple(forms), options)
        self.f = f
        self.kind = kind
        self.given = given
        self.temperature = temperature / plan.space.unit
        # These two may change as integers become floats.
        self.ceiling = math.inf if plan.keeps_integers else plan.space.ceiling
        self.ordered: Tensor | None = None

    def enter(self, ranks: Sequence[int] = ()) -> list[Any]:
        """The image and then the probes, in the operator's space. ``ranks`` has one for each."""
        f = self._as_computed()
        probes = [self._entered(n, ranks[n] if ranks else 1, f) for n in range(len(self.probes))]
        return [self.plan.space.enter(f), *probes]

    def _as_computed(self) -> Tensor:
        """Floats, or a narrow dtype that the kernels read as it is."""
        f, plan = self.f, self.plan
        if f.dtype == plan.working or plan.keeps_integers or plan.keeps_bfloat16:
            return f
        if plan.dtype.is_floating_point:
            return (f if plan.has_asked else kept_exact(f, plan.dtype)).to(plan.working)
        f = integer_levels(within(f, plan.dtype), plan.space.M) if plan.has_asked else f
        is_constant = plan.geometry.mode == "constant" and plan.has_asked
        f, self.ordered = as_floats(f, plan.level if is_constant else None)
        if self.ordered is not None:
            self.ceiling = math.inf
        return f

    def _entered(self, n: int, rank: int, image: Tensor) -> Probe:
        plan = self.plan
        probe = self.probes[n].like(image)
        if not isinstance(self.given[n], Probe):
            values = with_support(
                probe.values, plan.names[n], plan.outputs, rank, plan.highest_height, plan.dtype
            )
            if n == 0 and plan.refuses_images:
                # A probe is far smaller than the image, and takes NaN to every output.
                values = unless_an_image(values, self.f, "this operator", self._is_footprint())
            if values is not probe.values:
                probe = Probe(values).like(image)
        # A footprint and a layer's weights are the same in every space.
        if plan.is_flat or probe.support is not None:
            return probe
        return Probe(plan.space.enter_heights(probe.heights(math.inf, working_dtype(image.dtype))))

    def _is_footprint(self) -> Tensor | None:
        """For integers that could not be read, under which the operator would only select."""
        may_select = self.kind.gives is Gives.TERM and not self.temperature
        if may_select and all([is_unread(b) for b in self.given]):  # noqa: C419
            return torch.stack([is_binary(b) for b in self.given]).all()
        return None

    def slide(
        self,
        u: Tensor,
        w: Probe,
        sign: int,
        rank: Rank = FIRST,
        reflected: bool = False,
        whole: bool = False,
    ) -> Tensor:
        """``sign`` times the term of that rank among ``sign * u + w`` in each window.

        ``whole`` keeps every pixel, whatever the padding and the stride.
        """
        selection = self.plan.selection(
            u.shape, w.values.shape, sign, reflected, whole, self.ceiling
        )
        return slide(u, w, selection, rank, self.temperature)

    def dilate(self, u: Tensor, w: Probe, rank: Rank = FIRST, whole: bool = False) -> Tensor:
        return self.slide(u, w, 1, rank, True, whole)

    def erode(self, u: Tensor, w: Probe, rank: Rank = FIRST, whole: bool = False) -> Tensor:
        return self.slide(u, w, -1, rank, False, whole)

    def there_and_back(self, u: Tensor, w: Probe, sign: int) -> Tensor:
        """Of the whole image: the closing for a sign of 1, and the opening for -1."""
        if self.temperature:
            inner = self.slide(u, w, sign, FIRST, sign > 0, True)
            return self.slide(inner, w, -sign, FIRST, sign < 0, True)
        shape = w.values.shape
        first = self.plan.selection(u.shape, shape, sign, sign > 0, True, self.ceiling)
        second = self.plan.selection(first.result_shape, shape, -sign, sign < 0, True, self.ceiling)
        return slide_twice(u, *w, first, second)

    def leave(self, u: Tensor) -> Tensor:
        """Return to grey levels."""
        return self.as_asked(self.plan.space.leave(u))

    def as_asked(self, grey: Tensor) -> Tensor:
        """In the caller's memory format and dtype."""
        plan = self.plan
        is_channels_last = plan.keeps_layout and plan.is_batch_of_maps and self.f.stride(1) == 1
        grey = laid_out(grey, is_channels_last)
        if torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting():
            # In torch 2.14, inductor fails on a view of changing size that a convolution saves.
            # It would drop a clone.
            grey = grey.neg().neg() if grey.is_floating_point() else grey
        if grey.dtype == plan.dtype:
            return grey
        if plan.dtype == torch.bool and self.ordered is None:
            return grey > 0
        if not plan.dtype.is_floating_point:
            return as_integers(grey, self.ordered, plan.dtype)
        return grey.to(plan.dtype)
