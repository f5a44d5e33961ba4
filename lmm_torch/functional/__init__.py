"""Every operator as a function.

Those with a probe ``b`` are differentiable in it and in the image ``f``, and share what follows.

| operand | without ``groups`` | with ``groups`` |
|---|---|---|
| ``f``, grey levels up to ``M`` | ``(..., *size)`` | ``(N, C, *size)`` or ``(C, *size)`` |
| ``b``, heights or a bool footprint | 1 to 3 axes | ``(out, C // groups, *kernel)`` |
| the result | ``(..., *size)`` | ``(N, out, *size)`` |

A height is ``-inf`` outside the support. The channels of a group pool into one window. ``padding``
and ``stride`` change the size as in a convolution.

| option | default | meaning |
|---|---|---|
| ``M`` | 256 | the level of black; ``math.inf`` gives classical morphology |
| ``law`` | ``"additive"`` | or ``"multiplicative"``, under which ``b`` holds factors |
| ``origin`` | ``kernel // 2`` | the index in ``b`` of offset 0 |
| ``padding`` | ``"same"`` | or ``"valid"``, or a margin as in ``conv2d`` |
| ``padding_mode`` | ``"ignore"`` | leave out what is beyond the border; or a mode of ``pad`` |
| ``padding_value`` | 0 | the grey level for ``"constant"`` |
| ``stride`` | 1 | the step between outputs |
| ``dilation_rate`` | 1 | the step between the points of ``b`` |
| ``groups`` | None | as in ``conv2d``; None for a single probe |
| ``temperature`` | 0 | above 0, a log-sum-exp in xi-space replaces each max and min |
| ``dtype`` | None | of the result; by default the wider float, or bool for two bools |
| ``memory_format`` | contiguous | ``torch.preserve_format`` keeps channels-last |

If ``M`` is not given and would change the result, a picture is refused: uint8, uint16, or floats in
``[0, 1]``, which give NaN on a GPU. Put it through ``lip.from_image``, or say ``M``.

The modes of ``pad`` are ``"replicate"``, ``"reflect"``, ``"circular"`` and ``"constant"``. A
temperature is in grey levels, and moves a result by at most ``temperature * log(points)`` in
xi-space. An integer ``dtype`` keeps masks and labels exact. It needs an operator that only selects
(no residue or distance), a bool footprint and no temperature.

Under the multiplicative law a term is ``lip.scale(f, b)``, and a factor of 0 is outside the
support. ``f`` must be at least 0. Filters then commute with ``lip.scale``, and residues ignore it.
A residue is ``M (1 - 1 / r)`` for a ratio ``r`` of densities, or ``log(r)`` if ``M`` is infinite.

On a tie the whole gradient goes to the first point of the window. NaN spreads over the support.
Results that are NaN, ``-inf`` or ``M`` in xi-space pass no gradient.
"""

from ._asplund import (
    asplund_distance,
    asplund_metric,
    lower_bound_map,
    multiplicative_asplund_distance,
    upper_bound_map,
)
from ._basic import bump_detector, dilation, erosion, gradient, median, quantile, rank_max, rank_min
from ._binary import distance_transform, hit_or_miss, label, signed_distance, thin
from ._connected import (
    area_closing,
    area_opening,
    fill_holes,
    regional_maxima,
    regional_minima,
    watershed,
)
from ._domes import h_basin, h_dome, h_maxima, h_minima
from ._filters import (
    alternating_sequential_filter,
    bottom_hat,
    closing,
    laplacian,
    opening,
    opening_difference,
    top_hat,
)
from ._geodesic import closing_by_reconstruction, opening_by_reconstruction, reconstruction
from ._losses import boundary_loss, cldice_loss, hausdorff_loss, skeleton_recall_loss
from ._parabolic import parabolic_closing, parabolic_dilation, parabolic_erosion, parabolic_opening
from ._paths import path_closing, path_opening
from ._shortest_paths import geodesic_distance
from ._skeleton import skeleton
from ._smooth import smooth_morphology

__all__ = [
    "alternating_sequential_filter",
    "area_closing",
    "area_opening",
    "asplund_distance",
    "asplund_metric",
    "bottom_hat",
    "boundary_loss",
    "bump_detector",
    "cldice_loss",
    "closing",
    "closing_by_reconstruction",
    "dilation",
    "distance_transform",
    "erosion",
    "fill_holes",
    "geodesic_distance",
    "gradient",
    "h_basin",
    "h_dome",
    "h_maxima",
    "h_minima",
    "hausdorff_loss",
    "hit_or_miss",
    "label",
    "laplacian",
    "lower_bound_map",
    "median",
    "multiplicative_asplund_distance",
    "opening",
    "opening_by_reconstruction",
    "opening_difference",
    "parabolic_closing",
    "parabolic_dilation",
    "parabolic_erosion",
    "parabolic_opening",
    "path_closing",
    "path_opening",
    "quantile",
    "rank_max",
    "rank_min",
    "reconstruction",
    "regional_maxima",
    "regional_minima",
    "signed_distance",
    "skeleton",
    "skeleton_recall_loss",
    "smooth_morphology",
    "thin",
    "top_hat",
    "upper_bound_map",
    "watershed",
]
