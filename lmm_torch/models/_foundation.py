"""A frozen transformer for meaning, and oriented logarithmic morphology for detail."""

import math
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn import Conv2d, Identity, Module, ReLU, Sequential
from torch.nn.functional import gelu, interpolate, pixel_shuffle, pixel_unshuffle

from .. import nn
from .._checks import integer
from .._images import cell_means, check_batch, pad_to_multiple
from .._public import public
from ..light import Denoise
from ..light._density import to_transmittance
from . import _timm
from ._net import RARE, FewLabelNet, register
from ._oriented import OrientedNet
from ._windows import WINDOW, in_windows

_SMALL_ENCODER = "vit_small_patch14_reg4_dinov2.lvd142m"
# Among many classes the score rests on the encoder, and pays for three times its cost.
_LARGER_ENCODER = "vit_base_patch14_reg4_dinov2.lvd142m"
# They share their factors with the other grids of a tile.
_CELLS = (4, 6, 8, 12, 16)
_USUAL_CELL = 8
_CELLS_ACROSS = 38
# The head gives this many values along each side of a cell.
_SUBCELLS = 4
# Each branch hands the join this many maps, beside any logits.
_MAPS = 8
_JOIN_WIDTH = 16
_DARKEST = 1e-4


def _highest(planes: Tensor) -> Tensor:
    return planes.amax((1, 2, 3), keepdim=True)


class _Encoder(Module):
    """Two layers of a frozen transformer, for each three bands. A cell becomes one token."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, name: str, pretrained: bool | str, in_channels: int) -> None:
        super().__init__()
        self.transformer = _timm.transformer(name, pretrained).requires_grad_(False).eval()
        self.in_channels = in_channels
        self.groups = math.ceil(in_channels / 3)
        self.out_channels = 2 * self.groups * self.transformer.embed_dim
        trained_on = self.transformer.pretrained_cfg
        self.register_buffer("mean", torch.tensor(trained_on["mean"]).view(3, 1, 1))
        self.register_buffer("deviation", torch.tensor(trained_on["std"]).view(3, 1, 1))

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    def _in_threes(self, picture: Tensor) -> Tensor:
        """The last band fills its group up, so a single one is seen as grey."""
        filling = [picture[:, -1:]] * (3 * self.groups - self.in_channels)
        return torch.cat([picture, *filling], 1).unflatten(1, (-1, 3)).flatten(0, 1)

    def forward(self, cells: Tensor) -> Tensor:
        picture = pixel_shuffle(cells, math.isqrt(cells.shape[1] // self.in_channels))
        token = self.transformer.patch_embed.patch_size
        size = [count * side for count, side in zip(cells.shape[-2:], token, strict=True)]
        x = interpolate(self._in_threes(picture), size, mode="bicubic")
        depth = len(self.transformer.blocks)
        layers = self.transformer.forward_intermediates(
            (x - self.mean) / self.deviation,
            [min(depth * 2 // 3, depth - 2), depth - 1],
            norm=True,
            intermediates_only=True,
        )
        return torch.cat(layers, 1).unflatten(0, (-1, self.groups)).flatten(1, 2)


class _Head(Module):
    def __init__(self, width: int, maps: int) -> None:
        super().__init__()
        self.around = Conv2d(width, width, 3, padding=1, groups=width, padding_mode="replicate")
        self.mix = Conv2d(width, width, 1)
        self.last = Conv2d(width, maps * _SUBCELLS**2, 1)

    def forward(self, x: Tensor) -> Tensor:
        x = gelu(x + self.around(gelu(x)))
        x = gelu(self.mix(x))
        return pixel_shuffle(self.last(x).contiguous(), _SUBCELLS)


@register
class FoundationNet(FewLabelNet):
    """A frozen self-supervised transformer tells what things are, and morphology where they end.

    The transformer sees the picture with its brightest spot made white, so exposure does not change
    the output. For two classes, ``Denoise`` comes first. A small head turns its features into
    coarse logits. An ``OrientedNet`` sees the details, and a pointwise net joins the two.

    A picture of over 48 cells is encoded in overlapping windows, and further bands three at a time.
    It needs the ``train`` extra. The model file holds every weight, so only building the net with
    ``pretrained`` uses the network.

    Shapes: an image ``(N, in_channels, H, W)``, uint8, uint16 or float in ``[0, 1]``, to logits
    ``(N, classes, H, W)``, for any ``H`` and ``W``.

    Source: Oquab et al., TMLR 2024, and Darcet et al., ICLR 2024, for the default encoder.

    Args:
        in_channels: those of the image.
        classes: the number of logits; 1 for two classes.
        encoder: a plain vision transformer from ``timm.list_models()``. The default is DINOv2,
            under the Apache licence: its ViT-S, of 88 MB, for two classes, and its ViT-B, of 346
            MB, for more.
        pretrained: as in ``PretrainedNet``, as is ``licence``.
        cell: the side of the square of pixels that becomes one token. Half of it takes about five
            times as long. By default it is 8; ``fit`` chooses from 4 to 16 by the pictures' size.
        object_width: as in ``OrientedNet``.
        width: the head's channels.
        detail: with False, the encoder and its head stand alone.

    Raises:
        ValueError: if an argument is out of range, the image has another shape or number of
            channels, or a float image lies far outside ``[0, 1]``; or if timm has no such
            transformer, or its weights cannot be downloaded.
        FileError: if a file of weights does not fit the encoder.

    Examples:
        >>> net = models.FoundationNet(classes=4, encoder="test_vit", pretrained=False)
        >>> net(torch.rand(2, 3, 40, 50)).shape
        torch.Size([2, 4, 40, 50])
    """

    when_loading: ClassVar[dict[str, Any]] = {"pretrained": False}

    def __init__(
        self,
        in_channels: int = 3,
        classes: int = 1,
        encoder: str | None = None,
        pretrained: bool | str = True,
        *,
        cell: int | None = None,
        object_width: float | None = None,
        width: int = 128,
        detail: bool = True,
        licence: str | None = None,
    ) -> None:
        super().__init__(object_width)
        self.in_channels = integer(in_channels, "in_channels", 1)
        self.classes = integer(classes, "classes", 1)
        integer(width, "width", 1)
        if cell is not None:
            integer(cell, "cell", 2, 64)
        if encoder is None:
            encoder = _SMALL_ENCODER if classes <= 2 else _LARGER_ENCODER
        self.encoder = _Encoder(encoder, pretrained, in_channels)
        if pretrained:
            licence = licence or _timm.licence_of(self.encoder.transformer)
        _timm.warn_unless_permissive(licence)
        self.config |= {
            "in_channels": in_channels,
            "classes": classes,
            "encoder": encoder,
            "cell": cell,
            "width": width,
            "detail": detail,
            "licence": licence,
            **self.when_loading,
        }
        # On lit streets such an encoder does better with the noise left in.
        self.denoise = Denoise() if classes <= 2 else Identity()
        self.brightest = nn.PictureStatistic(_highest)
        self.projection = Conv2d(self.encoder.out_channels, width, 1)
        # Attention reaches far, so tiles share one map of the whole picture.
        self.meaning = nn.PictureStatistic(self._projected, is_map=True)
        self.head = _Head(width, classes + (_MAPS if detail else 0))
        if classes == 1:
            self.head.last.get_parameter("bias").data[: _SUBCELLS**2] = RARE
        self.detail = self._detail_net() if detail else None
        self.join = self._join_net() if detail else None

    def _detail_net(self) -> OrientedNet:
        if self.classes > 2:
            # Local shapes cannot tell such classes, so a small net only hands on their edges.
            return OrientedNet(self.in_channels, _MAPS, (4, 8, 8), self.object_width)
        net = OrientedNet(self.in_channels, self.classes + _MAPS, object_width=self.object_width)
        net.output_bias().data[self.classes - 1] = RARE
        return net

    def _join_net(self) -> Sequential:
        last = Conv2d(_JOIN_WIDTH, self.classes, 1, bias=False)
        last.weight.data *= 0.1
        return Sequential(Conv2d(2 * _MAPS, _JOIN_WIDTH, 1), ReLU(), last)

    def adapt_to(self, object_width: float) -> None:
        super().adapt_to(object_width)
        if self.detail is not None:
            self.detail.adapt_to(object_width)

    def adapt_to_pictures(self, side: float) -> None:
        nearest = min(_CELLS, key=lambda cell: abs(math.log(cell * _CELLS_ACROSS / side)))
        self.config["cell"] = self.config["cell"] or nearest

    @property
    def cell(self) -> int:
        return self.config["cell"] or _USUAL_CELL

    @property
    def window(self) -> int:
        """The side of the largest picture that is encoded at once."""
        return WINDOW * self.cell

    @property
    def multiple(self) -> int:
        return math.lcm(self.cell, Denoise.multiple, self.detail.multiple if self.detail else 1)

    @property
    def reach(self) -> int:
        """How many pixels away an output looks, the picture's statistics and its meaning aside."""
        reach = max(3 * self.cell, Denoise.reach, self.detail.reach if self.detail else 0)
        return reach + (2 * self.cell if self.classes > 2 else 0)

    @property
    def largest_tile(self) -> int:
        # The larger encoder's weights leave less of 2 GB.
        return 512 if self.classes <= 2 else 320

    def _cells(self, image: Tensor) -> Tensor:
        """The relit picture, with each cell's pixels as its channels."""
        light = to_transmittance(self.denoise(image), black=0)
        # A mean of four pixels keeps thin bright lines, and discounts a hot pixel.
        brightest = self.brightest(cell_means(light, 2))
        light = (light / brightest.clamp(min=_DARKEST)).clamp(max=1)
        light = pad_to_multiple(light.to(self.projection.weight.dtype), self.cell)
        return pixel_unshuffle(light, self.cell)

    def _projected(self, cells: Tensor) -> Tensor:
        # Each window is projected first, which leaves a fraction of the memory to blend.
        return in_windows(lambda window: self.projection(self.encoder(window)), cells)

    @public(gives_a_map=False)
    def encode(self, image: Tensor) -> Tensor:
        """The frozen features, which ``forward`` can be given in order to save most of its time.

        Args:
            image: as for ``forward``.

        Returns:
            Floats ``(N, C, h, w)``, with a value for each cell. A crop of the image along the
            cells' borders goes with the same crop of these.
        """
        check_batch(image, self.in_channels)
        return in_windows(self.encoder, self._cells(image))

    def _coarse(self, image: Tensor, features: Tensor | None) -> Tensor:
        """The head's maps, at the image's size."""
        height, width = image.shape[-2:]
        if features is None:
            x = self.meaning(self._cells(image))
        else:
            cells = (math.ceil(height / self.cell), math.ceil(width / self.cell))
            expected = (len(image), self.encoder.out_channels, *cells)
            if features.shape != expected:
                raise ValueError(f"features must be {expected}, got {tuple(features.shape)}")
            x = self.projection(features.to(self.projection.weight.dtype))
        maps = self.head(x).to(self.projection.weight.dtype)
        size = [length * self.cell for length in x.shape[-2:]]
        return interpolate(maps, size, mode="bilinear")[..., :height, :width]

    def _finer_than_cells(self, maps: Tensor) -> Tensor:
        """So details move a contour, and the noise of a dark area cannot change its class."""
        means = interpolate(cell_means(maps, self.cell), scale_factor=self.cell, mode="bilinear")
        return maps - means[..., : maps.shape[-2], : maps.shape[-1]]

    def with_branches(self, image: Tensor, features: Tensor | None = None) -> list[Tensor]:
        """The logits, and then those of each branch that has its own.

        ``fit`` adds half the loss of each branch, so that neither leaves the work to the other.

        Args:
            image: as for ``forward``.
            features: those of ``encode``, if you have kept them.

        Returns:
            One to three tensors ``(N, classes, H, W)``.

        Raises:
            ValueError: if the image or the features have another shape.
        """
        check_batch(image, self.in_channels)
        coarse = self._coarse(image, features)
        if self.detail is None or self.join is None:
            return [coarse]
        # The morphology computes in float32 anyway, so casts would only slow its small layers.
        with torch.autocast("cpu", enabled=False):
            fine = self.detail(image)
            both = torch.cat([coarse[:, -_MAPS:], fine[:, -_MAPS:]], 1)
            correction = self.join(both)
            if self.classes > 2:
                correction = self._finer_than_cells(correction)
        branches = [maps[:, :-_MAPS] for maps in (coarse, fine) if maps.shape[1] > _MAPS]
        return [torch.stack(branches).mean(0) + correction, *branches]

    @public()
    def forward(self, image: Tensor, features: Tensor | None = None) -> Tensor:
        return self.with_branches(image, features)[0]
