"""One operator that runs from an erosion through the mean to a dilation."""

import math
from typing import Unpack

from torch import Tensor

from .._kernels.smooth import weighted_mean
from .._operands import as_tensor
from ._call import Call
from ._operator import Gives, operator
from ._plan import Options


@operator(Gives.MEAN)
def smooth_morphology(
    f: Tensor,
    b: Tensor,
    alpha: Tensor | float,
    unit: float | None = None,
    **options: Unpack[Options],
) -> Tensor:
    """The mean of the terms ``t = f(x + h) (+) b(h)`` in xi-space, weighted by ``exp(alpha t)``.

    It tends to the largest term as ``alpha`` grows, is their mean at 0, and tends to the smallest
    as ``alpha`` falls. It commutes with ``f (+) c``, and has a gradient in ``alpha`` too. On a CPU
    float32 has an exact kernel. Otherwise it is a central difference in ``alpha``, which errs by
    under 0.1% of the terms' range.
    Pixels must be finite and below ``M``. An empty window gives 0.

    Source: Hermary et al., Journal of Mathematical Imaging and Vision 64, 2022.

    Args:
        f: grey levels, ``(..., *size)``; with ``groups``, ``(N, C, *size)``.
        b: a probe or bool footprint of 1 to 3 axes; with ``groups``, ``(out, C // groups,
            *kernel)``.
        alpha: per unit of xi-space: a number, or one for each output channel.
        unit: about the range of the terms; by default ``M``. If that is infinite, it is 1, and
            rises with the range of ``f``.
        **options: the [shared options][lmm_torch.functional], but for ``temperature``.

    Returns:
        ``(..., *size)``; with ``groups``, ``(N, out, *size)``.

    Raises:
        TypeError: if an operand is no real tensor, or an option is unknown.
        ValueError: if the shapes do not fit, a grey level or a height is above ``M``, a support is
            empty, ``alpha`` has another length, a temperature is given, or an option is invalid. If
            ``M`` matters and is not given, also for an image that has not been put on the LIP
            scale.

    Examples:
        >>> f, b = torch.tensor([0.0, 0, 3, 0, 0]), probes.box([3])
        >>> [round(F.smooth_morphology(f, b, a, M=math.inf)[1].item()) for a in (-9, 0, 9)]
        [0, 1, 3]
    """
    if options.get("temperature"):
        raise ValueError("smooth_morphology takes no temperature; alpha says how hard it is")
    call = Call(smooth_morphology, f, [b], options)
    u, w = call.enter()
    outputs = call.plan.outputs
    alpha = u.new_full((), alpha) if isinstance(alpha, (int, float)) else as_tensor(alpha).to(u)
    if alpha.dim() > 1 or alpha.numel() not in (1, outputs):
        raise ValueError(f"alpha must be one number or {outputs}, got {tuple(alpha.shape)}")
    # Both are given for xi-space, and the call is on densities.
    space = call.plan.space
    alpha = alpha.expand(outputs) * space.unit
    unit = 1.0 if unit is None else unit / space.unit
    selection = call.plan.selection(u.shape, w.values.shape, 1, False, False, math.inf)
    image, window = selection.border.extend(u.reshape(selection.image_shape), selection.window)
    bank = selection.as_bank(w.heights(math.inf, u.dtype))
    means = weighted_mean(image, bank, alpha, window, unit, space.M != math.inf)
    return call.leave(means.reshape(selection.result_shape))
