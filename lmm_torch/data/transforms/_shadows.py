"""An augmentation that teaches a net that the edge of a shadow is no object."""

from torch import Tensor

from ._base import between, chance, factor, smooth_noise
from ._camera import HardShadow
from ._random import Sometimes

# A straight one may be as black as a collimator or a frame.
_STRAIGHT = HardShadow(stops=(0.5, 7), extent=(0.05, 0.5))


def _curved_shade(size: tuple[int, ...]) -> Tensor:
    """1 in the shadow and 0 in the light, with a penumbra of up to some pixels."""
    field = smooth_noise(size, factor(40, 160))
    lit_pixels = max(round(between(0.4, 0.9) * field.numel()), 1)
    field = field - field.flatten().kthvalue(lit_pixels).values
    steps = field.diff(dim=-1).abs()
    slope = 2 * steps.sum() / field.numel() + 1e-6
    return (field / slope / factor(0.3, 4)).sigmoid()


class RandomShadow(Sometimes):
    """A shadow with a straight edge or a curved one, which may be hard or soft.

    A net that has seen few pictures takes any edge for a crack or a vessel. This shows it edges
    that belong to no class.

    Examples:
        >>> transforms.RandomShadow(p=0.5)(torch.rand(3, 20, 30)).shape
        torch.Size([3, 20, 30])
    """

    def vary(self, image: Tensor) -> Tensor:
        if chance(0.5):
            return _STRAIGHT(image)
        shade = _curved_shade(image.shape[1:]).to(image)
        return image.lerp(image * factor(0.15, 0.85), shade)
