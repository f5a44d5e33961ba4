"""How a picture is brought to a net, and the net's result back."""

import pkgutil
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import torch
from scipy import ndimage
from torch import Tensor

from .._images import intensities, resize, resize_by_nearest, zoomed_size

# A model file can name only these. Each is imported when it is first asked for.
FRAMINGS = {"whole": "lmm_torch.models:Framing", "fundus": "lmm_torch.vessels:FundusFraming"}
# No picture is enlarged beyond this side, nor beyond a part of it by more than the usual zoom.
_LARGEST_SIDE = 8192
_USUAL_ZOOM = 4


class Frame(NamedTuple):
    """A region's bounding box, and the size that it is resampled to."""

    rows: slice
    columns: slice
    size: tuple[int, ...]

    def enter(self, planes: Tensor, mode: str = "bilinear") -> Tensor:
        """``(C, H, W)`` floats at the picture's size to the net's."""
        return resize(planes[:, self.rows, self.columns], self.size, mode)

    def leave(self, plane: Tensor, size: tuple[int, ...]) -> Tensor:
        """One ``(h, w)`` map back to the picture's size, with zeros around the box."""
        box = (self.rows.stop - self.rows.start, self.columns.stop - self.columns.start)
        if plane.is_floating_point():
            plane = resize(plane[None], box, "bicubic")[0]
        elif plane.shape != box:
            plane = resize_by_nearest(plane, box)
        if box == tuple(size):
            return plane
        full = plane.new_zeros(size)
        full[self.rows, self.columns] = plane
        return full

    def zoomed(self, zoom: float) -> "Frame":
        """The same box, at so many times the size."""
        height, width = zoomed_size(self.size, zoom)
        if zoom > 1 and height * width > _LARGEST_SIDE**2:
            raise ValueError(
                f"a zoom of {zoom:g} would enlarge the picture to {width}x{height}, past the limit "
                f"of {_LARGEST_SIDE}x{_LARGEST_SIDE}"
            )
        return self._replace(size=(height, width))

    @property
    def keeps_size(self) -> bool:
        return self.size == tuple(cut.stop - cut.start for cut in (self.rows, self.columns))

    def prepare(self, picture: Tensor, region: Tensor) -> Tensor:
        """Resample, and continue the region's colours outwards so that its rim leaves no edge.

        A picture that keeps its size keeps its dtype too, which for a large one saves much memory.
        """
        image = picture[:, self.rows, self.columns]
        inside = region[self.rows, self.columns]
        if not self.keeps_size:
            planes = [self.enter(intensities(p[None]).float(), "bicubic") for p in picture]
            image = torch.cat(planes).clamp_(0, 1)
            # Resampled pixels that took in any of the surround count as outside.
            inside = self.enter(region[None].float())[0] > 0.99
        if inside.all() or not inside.any():
            return image
        rows, columns = ndimage.distance_transform_edt(
            ~inside.cpu().numpy(), return_distances=False, return_indices=True
        )
        if image.dtype == torch.bfloat16:  # NumPy has no such type.
            image = intensities(image)
        return torch.from_numpy(image.numpy(force=True)[:, rows, columns]).to(image.device)


def _span(holds: Tensor) -> slice:
    places = holds.nonzero()
    return slice(int(places[0]), int(places[-1]) + 1)


class Framing:
    """Which pixels of a picture a net sees, and at what scale. This one takes pictures as they are.

    A model carries its framing, so that training and segmenting treat pictures alike.
    ``vessels.FundusFraming`` is the other one. A *region* is a bool ``(H, W)`` mask of the pixels
    that count.
    """

    name: ClassVar[str] = "whole"
    quick: bool = False

    @staticmethod
    def named(name: str, **settings: Any) -> "Framing":
        """The framing that a model file calls ``name``."""
        return pkgutil.resolve_name(FRAMINGS[name])(**settings)

    def region_of(self, image: Tensor, given: Tensor | None = None) -> Tensor | None:
        """The region of a picture or a batch, or None for all of it."""
        return given

    def toned(self, picture: Tensor, region: Tensor) -> Tensor:
        """The picture in the tones that the net expects."""
        return picture

    def zoom(self, region: Tensor) -> float:
        """The factor by which a picture is enlarged."""
        return 1.0

    def mask(self, score: Tensor, region: Tensor, threshold: float) -> Tensor:
        """The foreground, from its probability."""
        return score > threshold

    def suits(self, datasets: Iterable[Any]) -> bool:
        """Whether these are the right kind of pictures."""
        return True

    def with_area(self, area: float | None) -> "Framing":
        """The same, but that its masks are this fraction of the region."""
        if area is None:
            return self
        return Framing.named("fundus", **{"diameter": None, **vars(self), "area": area})

    def frame(self, region: Tensor) -> Frame:
        """The box that is cut out, and its size for the net."""
        if not region.any():
            raise ValueError("region must not be empty")
        zoom = self.zoom(region)
        rows = _span(region.any(1))
        columns = _span(region.any(0))
        height, width = zoomed_size([cut.stop - cut.start for cut in (rows, columns)], zoom)
        side = _LARGEST_SIDE if zoom <= _USUAL_ZOOM else _LARGEST_SIDE // _USUAL_ZOOM
        if zoom > 1 and height * width > side**2:
            raise ValueError(
                f"the picture would be enlarged {zoom:.3g} times, to {width}x{height}, past the "
                f"limit of {side}x{side}; check the diameter of its field of view"
            )
        size = height, width
        return Frame(rows, columns, size)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __str__(self) -> str:
        return "kept"
