"""The paper's vessel segmenter, which has nothing to train."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from .. import lip, probes
from .._checks import check_diameter, check_orientations
from .._images import grey_levels, stack_like, with_regions
from .._kernels import isomorphism
from .._kernels.bumps import lowest_bump
from .._operands import round_half_away
from ._field_of_view import estimate_fov, fit_circle
from ._framing import fill_thin_holes, lowest_fraction
from ._polarity import with_dark_vessels


class ProbeSet(NamedTuple):
    """``parts`` holds left, centre and right for each orientation in turn, in xi-space."""

    parts: Tensor
    ranks: tuple[int, ...]


@functools.lru_cache(maxsize=32)
def probe_set(
    width: int, length: int, orientations: int, centre: float, sides: float, outliers: float
) -> ProbeSet:
    parts: list[Tensor] = []
    ranks = []
    for n in range(orientations):
        probe = probes.vessel(width, 360 * n / orientations, length, centre, sides, device="cpu")
        points = int(probe[0].isfinite().sum())
        k = min(round_half_away(outliers * points) + 1, points)
        parts += probe
        ranks += [k, 1, k]
    # The common level cancels. Taking it out spares the terms its rounding.
    heights = lip.xi(torch.stack(parts).double()) - lip.xi(
        torch.tensor(sides, device="cpu").double()
    )
    return ProbeSet(heights, tuple(ranks))


def lowest_response(u: Tensor, bank: ProbeSet) -> tuple[Tensor, Tensor]:
    """For ``u`` in xi-space, ``(H, W)``: the least bump response and its orientation's number."""
    return lowest_bump(u, bank.parts.to(u.dtype).to(u.device), bank.ranks)


_NARROWEST = 3
_WIDEST = 400


class ProbeSegmentation(NamedTuple):
    """Maps of shape ``(H, W)``, or ``(N, H, W)`` for a batch.

    Attributes:
        vesselness: grey levels, whose valleys are the vessels. It is differentiable in the image.
        orientation: the angle of the best probe in degrees, as in ``probes.line``.
        score: from 0 to 1, high on vessels, and 0 outside the field of view.
        mask: bool, true on vessels.
    """

    vesselness: Tensor
    orientation: Tensor
    score: Tensor
    mask: Tensor


class ProbeSegmenter(Module):
    """Segments retinal vessels with fixed three-segment probes, at any resolution.

    Shapes: ``forward(image, fov=None)`` takes ``(C, H, W)`` or ``(N, C, H, W)``, uint8, uint16 or
    float in ``[0, 1]``, and a bool ``(H, W)`` or ``(N, H, W)`` field of view, which is estimated if
    None. It returns a ``ProbeSegmentation``.

    Source: equations 42 to 46 of Noyel, arXiv:2309.02007.

    Args:
        widths_per_diameter: the field of view's diameter over the first probe's width.
        width_ratios: each probe's width as a fraction of the first.
        length_ratio: a probe's length over its width.
        orientations: how many angles share the full turn.
        centre: the height of the central segment, in grey levels.
        sides: that of the other two.
        outliers: the fraction of a side's points that may be noise.
        area: the fraction of the field of view that is taken as vessel.
        smallest_piece: connected components under ``(smallest_piece * first width)**2`` pixels are
            dropped.
        largest_change: a further width is refused if the mask would then differ from the first
            width's by more than this fraction of its area.
        fov_diameter: as in ``FundusFraming``.
        inverts: segment the negative of a grey picture whose vessels are bright.

    Raises:
        ValueError: if an argument is out of range, the field of view would need probes that are too
            narrow or too wide, or the picture is all black.

    Examples:
        >>> image = data.read_image("photo.png")
        >>> vessels.ProbeSegmenter()(image).mask.shape
        torch.Size([200, 200])
    """

    def __init__(
        self,
        *,
        widths_per_diameter: float = 50,
        width_ratios: Sequence[float] = (1.0, 0.75, 0.5),
        length_ratio: float = 0.75,
        orientations: int = 18,
        centre: float = 225.0,
        sides: float = 215.0,
        outliers: float = 0.2,
        area: float = 0.12,
        smallest_piece: float = 0.5,
        largest_change: float = 0.4,
        fov_diameter: float | None = None,
        inverts: bool = True,
    ) -> None:
        super().__init__()
        for name, holds, allowed in (
            ("widths_per_diameter", widths_per_diameter > 0, "positive"),
            ("width_ratios", len(width_ratios) and min(width_ratios) > 0, "positive numbers"),
            ("length_ratio", length_ratio > 0, "positive"),
            ("centre and sides", centre < 256 and sides < 256, "below 256"),
            ("outliers", 0 <= outliers < 1, "at least 0 and below 1"),
            ("area", 0 < area < 1, "between 0 and 1"),
            ("smallest_piece", smallest_piece >= 0, "at least 0"),
            ("largest_change", largest_change >= 0, "at least 0"),
        ):
            if not holds:
                raise ValueError(f"{name} must be {allowed}")
        check_diameter(fov_diameter)
        self.fov_diameter = fov_diameter
        self.inverts = inverts
        self.widths_per_diameter = widths_per_diameter
        self.width_ratios = tuple(width_ratios)
        self.length_ratio = length_ratio
        self.orientations = check_orientations(orientations)
        self.centre = centre
        self.sides = sides
        self.outliers = outliers
        self.area = area
        self.smallest_piece = smallest_piece
        self.largest_change = largest_change

    def _first_width(self, fov: Tensor) -> int:
        diameter = self.fov_diameter or 2 * fit_circle(fov).radius
        width = round_half_away(diameter / self.widths_per_diameter)
        if width > _WIDEST:
            raise ValueError(
                f"a diameter of {diameter:g} needs probes {width} pixels wide, past the limit of "
                f"{_WIDEST}; reduce the picture"
            )
        return width

    def _responses(
        self, picture: Tensor, fov: Tensor, first_width: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each width, its lowest response in xi-space and the orientation that gave it."""
        u = isomorphism.xi(grey_levels(picture).masked_fill(~fov, 255), 256)
        for ratio in self.width_ratios:
            width = max(round_half_away(ratio * first_width), _NARROWEST)
            length = 2 * (round_half_away(self.length_ratio * width) // 2) + 1
            bank = probe_set(
                width, length, self.orientations, self.centre, self.sides, self.outliers
            )
            yield lowest_response(u, bank)

    def vesselness(self, image: Tensor, fov: Tensor | None = None) -> Tensor:
        """The map over all widths alone, without the masks that ``forward`` needs to refuse one."""
        maps = []
        for picture, region in with_regions(image, fov, estimate_fov):
            responses = self._responses(picture, region, self._first_width(region))
            lowest, _ = next(responses)
            for response, _ in responses:
                lowest = lowest.clamp(max=response)
            maps.append(isomorphism.xi_inverse(lowest, 256))
        return stack_like(image, maps)

    def _segment(self, picture: Tensor, fov: Tensor) -> ProbeSegmentation:
        if self.inverts:
            picture = with_dark_vessels(picture, fov)
        first_width = self._first_width(fov)
        component_side = self.smallest_piece * first_width
        responses = self._responses(picture, fov, first_width)
        lowest, winner = next(responses)
        mask = first_mask = lowest_fraction(lowest, fov, self.area, component_side)
        for response, orientation in responses:
            better = response < lowest
            joined = torch.where(better, response, lowest)
            new_mask = lowest_fraction(joined, fov, self.area, component_side)
            if (new_mask != first_mask).sum() > self.largest_change * first_mask.sum():
                break
            lowest = joined
            winner = torch.where(better, orientation, winner)
            mask = new_mask
        vesselness = isomorphism.xi_inverse(lowest, 256)
        median = vesselness[fov].median().clamp(min=1e-6)
        return ProbeSegmentation(
            vesselness,
            winner * (360 / self.orientations),
            (1 - vesselness.clamp(max=median) / median).masked_fill(~fov, 0),
            fill_thin_holes(mask, fov),
        )

    def forward(self, image: Tensor, fov: Tensor | None = None) -> ProbeSegmentation:
        results = [self._segment(*pair) for pair in with_regions(image, fov, estimate_fov)]
        by_field = zip(*results, strict=True)
        return ProbeSegmentation(*(stack_like(image, list(maps)) for maps in by_field))
