"""Warn when a model for dark vessels meets bright ones."""

import warnings

from torch import Tensor

from .. import vessels
from .._operands.images import intensities


def _is_grey(image: Tensor) -> bool:
    """JPEG leaves a trace of colour in a grey picture."""
    some = intensities(image[:, ::4, ::4])
    brightest = some.amax(0)
    return bool((brightest - some.amin(0)).sum() <= 0.03 * brightest.sum())


def check_polarity(image: Tensor, region: Tensor | None, is_inverted: bool) -> None:
    # An angiogram is grey. In a hazy or dark photograph, other things pass for bright lines.
    if not (is_inverted or _is_grey(image)):
        return
    if vessels.are_bright(image, region) != is_inverted:
        advice = "dark; leave out --invert" if is_inverted else "bright; add --invert"
        warnings.warn(f"its vessels seem to be {advice}", stacklevel=1)
