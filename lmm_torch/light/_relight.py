"""Bring any picture to the light that a trained model knows."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, Module

from .. import functional as F
from .. import lip, probes
from .._adapters.items import unpack_item
from .._checks.arguments import check_tensor, integer
from .._kernels import isomorphism
from .._operands.images import check_batch, intensities

_STATE_VERSION = 1
_M = 256
_SIDE = 5
_SCALE = 32
# Beyond any value in xi-space.
_FAR = 1e6
# In xi-space, the change of light within a few pixels from which on it is an edge and no ramp.
_LEAST_STEP = 45


def _median(u: Tensor, rate: int, inside: Tensor | None) -> Tensor:
    """Points outside the mask vote high and low in turn, and so cancel."""
    if inside is not None:
        rows, columns = (torch.arange(n, device=u.device) // rate % 2 for n in u.shape[-2:])
        u = torch.where(inside, u, ((rows[:, None] == columns).to(u.dtype) * 2 - 1) * _FAR)
    box = probes.box(_SIDE, device=u.device)
    middle = F.median(u, box, M=math.inf, dilation_rate=rate, padding_mode="reflect")
    # On a sliver of mask the votes may not cancel. The whole picture's level then stands.
    return middle if inside is None else torch.where(middle.abs() < _FAR, middle, 0)


def _local_light(u: Tensor, scale: int, inside: Tensor | None) -> Tensor:
    wide = scale // (_SIDE - 1)
    narrow = max(wide // 4, 1)
    # The wide, sparse median does the work, and the narrow one calms its output.
    light = _median(_median(u, wide, inside), narrow, inside)
    # Details tip the vote beside a shadow, which shifts its edge and would leave a halo. So within
    # the range of the light nearby, which is wide only there, the picture itself has the last word.
    box = probes.box(4 * narrow + 1, device=u.device)
    low, high = (
        bound(light if inside is None else torch.where(inside, light, far), box, M=math.inf)
        for bound, far in ((F.erosion, _FAR), (F.dilation, -_FAR))
    )
    snapped = _median(u, 1, inside).clamp(low, high)
    snapped = torch.lerp(light, snapped, ((high - low) / _LEAST_STEP - 1).clamp(0, 1))
    return snapped if inside is None else torch.where(inside, snapped, 0)


class Relight(Module):
    """Returns a picture as it would look in the light of a model's training images.

    It takes the picture's own light away by ``(-)``, and adds ``reference`` by ``(+)``. So its
    output does not change under ``f (+) c``, and a trained model behind it needs no retraining.
    Build it with ``calibrate``.

    Shapes: ``forward(image, mask=None)`` takes ``(N, C, H, W)`` or ``(C, H, W)``, uint8, uint16 or
    float in ``[0, 1]``, and returns floats in ``[0, 1]`` of that shape. What lies outside the bool
    ``mask``, ``(N, H, W)`` or ``(H, W)``, is left alone and does not affect the rest.

    Args:
        channels: those of the image.
        local: False takes one level per image and channel, which is safe for scenes. True follows
            the light across the picture by median filters, which keep a shadow's edge sharp. It
            also flattens every wide region, so it is for flat subjects: retinas, parts, pages.
        scale: for ``local``, the filter's width in pixels. Details under half as wide are kept.

    Attributes:
        reference: per channel, the grey level of the training images' light; mid-grey at first.

    Examples:
        >>> relight = light.Relight.calibrate(torch.full((1, 3, 8, 8), 0.6))
        >>> relight(torch.full((1, 3, 8, 8), 0.05)).mean().round(decimals=3)
        tensor(0.6000)
    """

    reference: Tensor

    def __init__(self, channels: int = 3, local: bool = False, scale: int = _SCALE) -> None:
        super().__init__()
        self.local, self.scale = bool(local), integer(scale, "scale", _SIDE - 1)
        self.register_buffer("reference", torch.full((integer(channels, "channels", 1),), 128.0))
        self.mean = AdaptiveAvgPool2d(1)

    @classmethod
    @torch.no_grad()
    def calibrate(
        cls,
        images: Tensor | Iterable[Any],
        masks: Tensor | Iterable[Tensor] | None = None,
        local: bool = False,
        scale: int = _SCALE,
    ) -> Self:
        """Find the reference from a few well-lit images. No labels are needed.

        Args:
            images: ``(N, C, H, W)``, or an iterable of images or batches of any sizes. It may be a
                dataset or a DataLoader, whose fields of view then serve as masks.
            masks: bool ``(N, H, W)``, one ``(H, W)`` for all, or one for each item of ``images``.
            local: as in the constructor.
            scale: as in the constructor.
        """
        relight, levels = None, []
        for image, mask in _pairs(images, masks):
            relight = relight or cls(image.shape[-3], local, scale).to(image.device)
            u, inside = relight._enter(image, mask)
            light = relight._light(u, inside)
            if local:
                light = relight._level(light, inside)
            levels.append(light[..., 0, 0][... if inside is None else inside.flatten(1).any(1)])
        if relight is None or not sum(map(len, levels)):
            raise ValueError("images must hold at least one picture, and its mask a pixel")
        level = lip.xi_inverse(torch.cat(levels).mean(0))
        if not (level < _M - 1.01).any():
            raise ValueError("the images are black or hold NaN; calibrate needs well-lit ones")
        relight.reference.copy_(level)
        return relight

    def _enter(self, image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """A batch in xi-space, and its mask as ``(N, 1, H, W)``."""
        check_tensor(image, "image")
        image = image[None] if image.dim() == 3 else image
        check_batch(image, len(self.reference))
        u = isomorphism.xi(lip.from_image(image).clamp(max=_M - 0.01), _M)
        if mask is None:
            return u, None
        check_tensor(mask, "mask")
        size = image.shape[-2:]
        count = math.prod(mask.shape[:-2])
        if mask.dtype != torch.bool or mask.shape[-2:] != size or count not in (1, u.shape[0]):
            raise ValueError(
                f"mask must be bool (N, H, W) or (H, W) for an image of {tuple(image.shape)}, "
                f"got {mask.dtype} {tuple(mask.shape)}"
            )
        return u, mask.to(u.device).reshape(-1, 1, *size).expand(u.shape[0], 1, *size)

    def _level(self, u: Tensor, inside: Tensor | None) -> Tensor:
        """The level of the mean transmittance, ``(N, C, 1, 1)``. Black areas hardly move it."""
        light = (u / -_M).exp()
        if inside is None:
            return -_M * self.mean(light).log()
        area = self.mean(inside.to(u.dtype))
        mean = self.mean(torch.where(inside, light, 0)) / area.clamp(min=1e-20)
        return -_M * torch.where(area > 0, mean, 1).log()

    def _light(self, u: Tensor, inside: Tensor | None) -> Tensor:
        level = self._level(u, inside)
        if not self.local:
            return level
        return level + _local_light(u - level, self.scale, inside)

    def forward(self, image: Tensor, mask: Tensor | None = None) -> Tensor:
        u, inside = self._enter(image, mask)
        reference = isomorphism.xi(self.reference.to(u.dtype), _M, precise=True).view(-1, 1, 1)
        relit = isomorphism.xi_inverse(u - (self._light(u, inside) - reference), _M)
        relit = lip.to_image(relit, u.dtype)
        if inside is not None:
            as_given = image if image.is_floating_point() else intensities(image)
            relit = torch.where(inside, relit, as_given.to(u.dtype))
        relit = relit[0] if image.dim() == 3 else relit
        # A model cast to 16 bits computes here in float32, but its next layer expects 16 bits.
        return relit.to(self.reference.dtype) if self.reference.itemsize == 2 else relit

    def extra_repr(self) -> str:
        return f"{len(self.reference)}" + f", local=True, scale={self.scale}" * self.local

    def get_extra_state(self) -> Tensor:
        """How the light is estimated, without which the reference means nothing."""
        return torch.tensor([_STATE_VERSION, self.local, self.scale], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Take the stored ``local`` and ``scale``."""
        version, local, self.scale = map(int, state[:3].tolist())
        if version > _STATE_VERSION:
            raise ValueError("this Relight was saved by a newer lmm_torch; upgrade to load it")
        self.local = bool(local)


def _pairs(images: Any, masks: Any) -> Iterator[tuple[Tensor, Tensor | None]]:
    if isinstance(images, Tensor):
        images = images[None] if images.dim() == 3 else images
        if images.dim() != 4:
            raise ValueError(f"images must be (N, C, H, W), got {tuple(images.shape)}")
    items = map(unpack_item, images)
    if masks is None or (isinstance(masks, Tensor) and masks.dim() == 2):
        yield from ((item.image, item.region if masks is None else masks) for item in items)
        return
    for item, mask in itertools.zip_longest(items, masks):
        if item is None or mask is None:
            raise ValueError("images and masks must be as many")
        yield item.image, mask
