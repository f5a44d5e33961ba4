"""Bring any camera's photograph to the form that a net is trained on, and its result back."""

from typing import NamedTuple

import torch
from scipy import ndimage
from torch import Tensor
from torch.nn.functional import interpolate

from .._operands.images import intensities
from .circle import fit_circle

# Resampling blurs, and a net is trained on a far wider range of scales than this.
_NEGLIGIBLE_ZOOM = 0.05


def resize(planes: Tensor, size: tuple[int, ...], mode: str = "bilinear") -> Tensor:
    if planes.shape[-2:] == size:
        return planes
    return interpolate(planes[None], size, mode=mode, antialias=True)[0]


class Frame(NamedTuple):
    """The field of view's bounding box, and the size that it is resampled to."""

    rows: slice
    columns: slice
    size: tuple[int, ...]

    def enter(self, planes: Tensor, mode: str = "bilinear") -> Tensor:
        """``(C, H, W)`` floats at the photograph's size to the net's."""
        return resize(planes[:, self.rows, self.columns], self.size, mode)

    def leave(self, plane: Tensor, size: tuple[int, ...]) -> Tensor:
        """One ``(h, w)`` map back to the photograph's size, with zeros around the box."""
        box = (self.rows.stop - self.rows.start, self.columns.stop - self.columns.start)
        if plane.is_floating_point():
            plane = resize(plane[None], box, "bicubic")[0]
        elif plane.shape != box:
            plane = interpolate(plane[None, None].float(), box, mode="nearest-exact")[0, 0].long()
        if box == tuple(size):
            return plane
        full = plane.new_zeros(size)
        full[self.rows, self.columns] = plane
        return full

    @property
    def keeps_size(self) -> bool:
        return self.size == tuple(cut.stop - cut.start for cut in (self.rows, self.columns))


def frame_of(fov: Tensor, diameter: float | None, own: float | None = None) -> Frame:
    """Scale to ``diameter`` from the field's ``own``, which by default is measured."""
    if not fov.any():
        raise ValueError("fov must not be empty")
    zoom = 1.0 if diameter is None else diameter / (own or 2 * fit_circle(fov).radius)
    zoom = 1.0 if abs(zoom - 1) < _NEGLIGIBLE_ZOOM else zoom
    spans = [fov.any(axis).nonzero() for axis in (1, 0)]
    rows, columns = (slice(int(span[0]), int(span[-1]) + 1) for span in spans)
    size = tuple(max(round((cut.stop - cut.start) * zoom), 1) for cut in (rows, columns))
    return Frame(rows, columns, size)


def prepare(picture: Tensor, fov: Tensor, frame: Frame) -> Tensor:
    """Resample, and continue the rim's colours outwards so that the surround leaves no edge.

    A picture that keeps its size keeps its dtype too, which for a large one saves much memory.
    """
    image, inside = picture[:, frame.rows, frame.columns], fov[frame.rows, frame.columns]
    if not frame.keeps_size:
        planes = [frame.enter(intensities(p[None]).float(), "bicubic") for p in picture]
        image = torch.cat(planes).clamp_(0, 1)
        # Resampled pixels that took in any of the surround count as outside.
        inside = frame.enter(fov[None].float())[0] > 0.99
    if inside.all() or not inside.any():
        return image
    outside = ~inside.cpu().numpy()
    nearest = ndimage.distance_transform_edt(outside, return_distances=False, return_indices=True)
    image = intensities(image) if image.dtype == torch.bfloat16 else image
    return torch.from_numpy(image.numpy(force=True)[:, nearest[0], nearest[1]]).to(image.device)
