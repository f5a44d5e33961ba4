"""Bring any picture to the light that a trained model knows."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import AdaptiveAvgPool2d, Module

from .. import lip
from .._adapters.items import unpack_item
from .._checks import integer
from .._images import batch_of, intensities, regions_for, with_channels
from .._public import public
from ._density import M, black_of, from_transmittance, to_density, to_transmittance
from ._estimators import MEDIAN_SIDE, mean_light, median_light


def _with_regions(images: Any, regions: Any) -> Iterator[tuple[Tensor, Tensor | None]]:
    if isinstance(images, Tensor):
        if images.dim() not in (3, 4):
            raise ValueError(f"images must be (N, C, H, W), got {tuple(images.shape)}")
        images = batch_of(images)
    items = map(unpack_item, images)
    if regions is None:
        for item in items:
            yield item.image, item.region
    elif isinstance(regions, Tensor) and regions.dim() == 2:
        for item in items:
            yield item.image, regions
    else:
        for item, region in itertools.zip_longest(items, regions):
            if item is None or region is None:
                raise ValueError("images and regions must be as many")
            yield item.image, region


@public(reads_values=True, gives_a_map=False)
@torch.no_grad()
def measure_levels(
    images: Tensor | Iterable[Any],
    regions: Tensor | Iterable[Tensor] | None = None,
    estimate: Callable[[Tensor, Tensor | None], Tensor] = mean_light,
    channels: int | None = None,
) -> Tensor:
    """The density of the light in each picture and channel, ``(pictures, C)``.

    Args:
        images: ``(N, C, H, W)``, or an iterable of images or batches of any sizes. It may be a
            dataset or a DataLoader, whose fields of view then serve as regions.
        regions: the pixels that count, as bool ``(N, H, W)``, one ``(H, W)`` for all, or one for
            each item of ``images``. A picture with none is left out.
        estimate: takes densities and their region to ``(N, C, 1, 1)``.
        channels: turn grey pictures into colour or back, so that they have this many.

    Returns:
        Densities ``(pictures, C)``.

    Raises:
        ValueError: if there is no picture with a pixel that counts, or images and regions are not
            as many.

    Examples:
        >>> light.measure_levels(torch.rand(4, 3, 8, 8)).shape
        torch.Size([4, 3])
    """
    levels: list[Tensor] = []
    for image, region in _with_regions(images, regions):
        if channels is not None:
            image = with_channels(intensities(image), channels)
        image = batch_of(image, levels[0].shape[1] if levels else None)
        region = regions_for(image, region)
        level = estimate(to_density(image), region).flatten(1)
        if region is not None:
            level = level[region.flatten(1).any(1)]
        levels.append(level)
    if not any(len(level) for level in levels):
        raise ValueError("images must hold at least one picture, and its region a pixel")
    return torch.cat(levels)


_STATE_VERSION = 2
_SCALE = 32


class Relight(Module):
    """Returns a picture as it would look in the light of a model's training images.

    It takes the picture's own light away by ``(-)``, and adds ``reference`` by ``(+)``. So its
    output does not change under ``f (+) c``, and a trained model behind it needs no retraining.
    Build it with ``calibrate``.

    Shapes: ``forward(image, region=None)`` takes ``(N, C, H, W)`` or ``(C, H, W)``, uint8, uint16
    or float in ``[0, 1]``, and returns floats in ``[0, 1]`` of that shape. What lies outside the
    bool ``region``, ``(N, H, W)`` or ``(H, W)``, is left alone and does not affect the rest.

    Args:
        channels: those of the image.
        local: False takes one level per image and channel, which is safe for scenes. True follows
            the light across the picture by median filters, which keep a shadow's edge sharp. It
            also flattens every wide region, so it is for flat subjects: retinas, parts, pages.
        scale: for ``local``, the filter's width in pixels. Details under half as wide are kept.
        bits: the depth of the pictures that come as floats, since black is one level of that.
            ``calibrate`` makes it 16 if its pictures are uint16.

    Attributes:
        reference: per channel, the grey level of the training images' light; mid-grey at first.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``.

    Examples:
        >>> relight = light.Relight.calibrate(torch.full((1, 3, 8, 8), 0.6))
        >>> relight(torch.full((1, 3, 8, 8), 0.05)).mean().round(decimals=3)
        tensor(0.6000)
    """

    reference: Tensor

    def __init__(
        self, channels: int = 3, local: bool = False, scale: int = _SCALE, bits: int = 8
    ) -> None:
        super().__init__()
        self.local = bool(local)
        self.bits = integer(bits, "bits", 1)
        self.scale = integer(scale, "scale", MEDIAN_SIDE - 1)
        self.channels = integer(channels, "channels", 1)
        self.register_buffer("reference", torch.full((self.channels,), 128.0))
        self.mean = AdaptiveAvgPool2d(1)

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {
            "channels": self.channels,
            "local": self.local,
            "scale": self.scale,
            "bits": self.bits,
        }

    @classmethod
    @torch.no_grad()
    def calibrate(
        cls,
        images: Tensor | Iterable[Any],
        regions: Tensor | Iterable[Tensor] | None = None,
        local: bool = False,
        scale: int = _SCALE,
    ) -> Self:
        """Find the reference from a few well-lit images. No labels are needed.

        Args:
            images: ``(N, C, H, W)``, or an iterable of images or batches of any sizes. It may be a
                dataset or a DataLoader, whose fields of view then serve as regions.
            regions: bool ``(N, H, W)``, one ``(H, W)`` for all, or one for each item of ``images``.
            local: as in the constructor.
            scale: as in the constructor.
        """
        estimator = cls(1, local, scale)

        def level_of(density: Tensor, region: Tensor | None) -> Tensor:
            light = estimator._light(density, region)
            return mean_light(light, region) if local else light

        first: list[Any] = [images]
        if not isinstance(images, Tensor):
            rest = iter(images)
            first = list(itertools.islice(rest, 1))
            images = itertools.chain(first, rest)
        levels = measure_levels(images, regions, level_of)
        reference = lip.xi_inverse(M * levels.mean(0))
        if not (reference < M - 1.01).any():
            raise ValueError("the images are black or hold NaN; calibrate needs well-lit ones")
        bits = 16 if unpack_item(first[0]).image.dtype == torch.uint16 else 8
        relight = cls(len(reference), local, scale, bits).to(reference.device)
        relight.reference.copy_(reference)
        return relight

    def _light(self, density: Tensor, region: Tensor | None) -> Tensor:
        level = mean_light(density, region, self.mean)
        if not self.local:
            return level
        return level + median_light(density - level, self.scale, region)

    @public()
    def forward(self, image: Tensor, region: Tensor | None = None) -> Tensor:
        batch = batch_of(image, len(self.reference))
        region = regions_for(batch, region)
        black = black_of(batch, self.bits)
        density = -to_transmittance(batch, black).log()
        # The reference is a grey level of 8 bits.
        aim = (M - 1 - self.reference.to(density.dtype)) / (M - 1)
        reference = -(aim * (1 - black) + black).clamp(min=black).log()
        excess = self._light(density, region) - reference.view(-1, 1, 1)
        relit = from_transmittance((excess - density).exp(), black)
        if region is not None:
            as_given = batch if batch.is_floating_point() else intensities(batch)
            relit = torch.where(region, relit, as_given.to(relit.dtype))
        if image.dim() == 3:
            relit = relit[0]
        # A model cast to 16 bits computes here in float32, but its next layer expects 16 bits.
        return relit.to(self.reference.dtype) if self.reference.itemsize == 2 else relit

    def extra_repr(self) -> str:
        shown = [str(len(self.reference))]
        if self.local:
            shown.append(f"local=True, scale={self.scale}")
        if self.bits != 8:
            shown.append(f"bits={self.bits}")
        return ", ".join(shown)

    def get_extra_state(self) -> Tensor:
        """How the light is estimated, without which the reference means nothing."""
        return torch.tensor([_STATE_VERSION, self.local, self.scale, self.bits], device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """Take the stored ``local``, ``scale`` and ``bits``."""
        version, local, self.scale = map(int, state[:3].tolist())
        if version > _STATE_VERSION:
            raise ValueError("this Relight was saved by a newer lmm_torch; upgrade to load it")
        self.local = bool(local)
        self.bits = 8 if version == 1 else int(state[3])
