"""Open a label file, and tell whether its values are classes or two tones with soft edges.

Rules that the manual states choose between those two readings. The thresholds on a file's pixels
choose nothing: they can only find it unlike the reading, and it is then refused.
"""

import numpy as np
import scipy  # It loads ndimage on first use, which most labels never need.
import skimage.measure
from torch import Tensor

from .._adapters.items import class_numbers
from .classes import CLEAR, COLOUR, Array, LabelFile, Survey, rgb_of
from .decode import decode_file
from .decoded import holds_data
from .files import FileError, PathLike

# Tones nearer to each other than this, in 8-bit levels, may be one tone that compression spread.
_SAME_TONE = 40
# A mask whose edges are soft has its foreground at least this bright.
_WHITISH = 200
_NOISE = 12
# Values that span less than this, or are no more than so many, are classes.
_LEAST_SPAN = 64
_FEW_VALUES = 4
# Up to so many colours, or greys of which none is white, are classes too.
_MOST_LISTED = 32


def census(codes: Array) -> tuple[Array, Array]:
    """The codes in use and their counts. Labels are mostly long runs, so only those are sorted."""
    flat = codes.ravel()
    starts = np.r_[0, np.flatnonzero(flat[1:] != flat[:-1]) + 1]
    used, which = np.unique(flat[starts], return_inverse=True)
    return used.astype(np.int64), np.bincount(which, np.diff(starts, append=flat.size))


def _whole_numbers(pixels: Array, path: PathLike) -> Array:
    if pixels.dtype.kind == "f" and (pixels != pixels.round()).any():
        if not 0 <= pixels.min() <= pixels.max() <= 1:
            raise FileError(path, "a float label must hold whole numbers, or lie in [0, 1]")
        return (pixels * 255).round().astype(np.uint8)
    if pixels.dtype.itemsize > 2 and np.abs(pixels).max() >= COLOUR:
        raise FileError(path, "its values are too large to be class numbers")
    return pixels.astype(np.int32) if pixels.dtype.kind in "fb" else pixels


def _colour_codes(rgb: Array) -> Array:
    is_grey = (rgb[..., 0] == rgb[..., 1]) & (rgb[..., 0] == rgb[..., 2])
    if is_grey.all():
        return rgb[..., 0]
    if rgb.max() > 255:
        rgb = rgb >> 8
    red, green, blue = np.moveaxis(rgb.astype(np.int32), -1, 0)
    return np.where(is_grey, red, COLOUR | red << 16 | green << 8 | blue)


def _codes(pixels: Array) -> Array:
    bands = pixels.shape[2]
    codes = _colour_codes(pixels[..., :3]) if bands >= 3 else pixels[..., 0]
    if bands in (2, 4):
        alpha = pixels[..., -1]
        half = alpha.max() / 2
        if alpha.min() < half + 0.5:
            codes = np.where(alpha > half, codes.astype(np.int32), CLEAR)
    return codes


def _solid(codes: Array, used: Array, counts: Array) -> Array:
    """Which of the codes fill areas, and do not merely line the edges of others."""
    middle = codes[1:-1, 1:-1]
    inner = (middle == codes[2:, 1:-1]) & (middle == codes[:-2, 1:-1])
    inner &= (middle == codes[1:-1, 2:]) & (middle == codes[1:-1, :-2])
    filled = np.zeros(len(used))
    if inner.any():
        found, amounts = census(middle[inner])
        filled[np.searchsorted(used, found)] = amounts
    return filled >= np.maximum(counts / 4, 8)


def _is_two_toned(rgb: Array, counts: Array, solid: Array) -> bool:
    """Whether blended values come from two tones only."""
    background = rgb[counts.argmax()]
    apart = np.abs(rgb - background).max(1)
    drawn = rgb[solid & (apart > _SAME_TONE)]
    if len(drawn) and np.ptp(drawn, axis=0).max() > _SAME_TONE:
        return False
    vivid = np.ptp(rgb, axis=1) > 128
    hues = np.bincount((rgb[vivid] > 128) @ [1, 2, 4], counts[vivid], 8)
    allowed = 2 if np.ptp(background) > 128 else 1
    return bool((hues > 0.1 * hues.sum()).sum() <= allowed)


def count_components(codes: Array, used: Array) -> int:
    """The connected components of all codes but the lowest."""
    return skimage.measure.label(codes, int(used[0]), return_num=True)[1]


def are_objects(components: int, values: int) -> bool:
    """Whether nearly every value is one connected component, as when each object has its own."""
    return components <= 1.1 * values


def are_thin(painted: Array) -> bool:
    """Whether the connected components are about five times as long as wide, or more."""
    rim = np.diff(painted, axis=0).sum() + np.diff(painted, axis=1).sum()
    components = skimage.measure.label(painted, return_num=True)[1]
    return bool(float(rim) ** 2 > 28 * components * painted.sum())


def _is_a_photograph(codes: Array, used: Array, counts: Array, rgb: Array) -> bool:
    """A mask is nearly all of its two tones, and has middle ones only along their edges."""
    apart = np.abs(rgb - rgb[counts.argmax()]).max(1)
    ink = rgb[(counts * (apart > 0.7 * apart.max())).argmax()]
    is_middle = (apart > _NOISE) & (np.abs(rgb - ink).max(1) > _NOISE)
    if counts[is_middle].sum() > 0.4 * counts.sum():
        return True
    wide = scipy.ndimage.minimum_filter(is_middle[np.searchsorted(used, codes)], 9)
    return bool(wide.mean() > 0.01)


def _is_drawn(codes: Array, used: Array) -> bool:
    """Whether every middle tone runs along lines of its own, and is no step between two others."""
    highest = scipy.ndimage.grey_dilation(codes, 3)
    lowest = scipy.ndimage.grey_erosion(codes, 3)
    for code in used[1:-1]:
        own = codes == code
        is_step = ((lowest < code) & (highest > code))[own]
        alike = scipy.ndimage.convolve(
            own.view(np.uint8), np.ones((3, 3), np.uint8), mode="constant"
        )
        is_alone = alike[own] < 3
        if (is_step | is_alone).mean() > 0.3:
            return False
    return True


def _has_a_faint_line(codes: Array, top: float) -> bool:
    """Middle tones far from any bright one are a class of their own, not an edge."""
    level = codes / (top * (257 if codes.max() > 255 else 1))
    apart = (level > 0.3) & (scipy.ndimage.grey_dilation(level, 7) < 0.7)
    return bool(apart.sum() >= 16)


def _tell_of_classes(used: Array, tone: Array, span: float) -> bool:
    """Whether the values alone cannot be the steps of an edge from black to white."""
    if span < _LEAST_SPAN or len(used) <= _FEW_VALUES:
        return True
    if len(used) > _MOST_LISTED:
        return False
    # Small numbers beside one high value are classes and an ignore value.
    are_small = tone[-2] - tone[0] <= 0.15 * np.ptp(tone)
    return bool(used[-1] >= COLOUR or are_small or tone[-1] < _WHITISH)


def _has_a_middle_class(codes: Array, used: Array, tone: Array) -> bool:
    """Whether a middle tone fills a square of 3x3, or no pixel lies on a slope between others."""
    tones = tone.astype(np.float32)[np.searchsorted(used, codes)]
    highest = scipy.ndimage.grey_dilation(tones, 3)
    lowest = scipy.ndimage.grey_erosion(tones, 3)
    is_middle = (tones > tone.min() + _SAME_TONE) & (tones < tone.max() - _SAME_TONE)
    is_slope = (lowest < tones) & (tones < highest)
    return bool((is_middle & (lowest == highest)).any() or not is_slope.any())


def _look_like_classes(codes: Array, used: Array, counts: Array, least_solid: float) -> bool:
    if _solid(codes, used, counts).mean() > least_solid:
        return True
    if np.median(counts) > 2 and are_objects(count_components(codes, used), len(used) - 1):
        return True
    return len(used) <= _MOST_LISTED and _is_drawn(codes, used)


def _look_like_two_tones(codes: Array, used: Array, counts: Array, rgb: Array) -> bool:
    top = rgb[-1].mean()
    if used[-1] < COLOUR and top < _WHITISH and _has_a_faint_line(codes, top):
        return False
    if np.ptp(rgb, axis=0).max() < _LEAST_SPAN:
        return False
    is_two_toned = _is_two_toned(rgb, counts, _solid(codes, used, counts))
    return is_two_toned and not _is_a_photograph(codes, used, counts, rgb)


def _edges(codes: Array, used: Array, counts: Array, lossy: bool, has_palette: bool) -> str:
    """As in ``Survey``."""
    if len(used) < 3:
        return "exact"
    rgb = rgb_of(used)
    if 255 < used[-1] < COLOUR:
        rgb = rgb * (1 / 257)
    tone = rgb.mean(1)
    span = np.ptp(rgb, axis=0).max()
    is_black_and_whites = used[-1] < COLOUR and tone[1] >= max(tone[-1] - 8, _WHITISH)
    if is_black_and_whites and (lossy or span >= _LEAST_SPAN):
        return "soft"  # Such as 0, 254 and 255.
    if not lossy:
        if _tell_of_classes(used, tone, span):
            return "exact"
        looks_exact = _look_like_classes(codes, used, counts, 0.2 if has_palette else 0.5)
        if _has_a_middle_class(codes, used, tone):
            return "exact" if looks_exact or len(used) <= _MOST_LISTED else "blurred"
        if looks_exact:
            return "blurred"
    return "soft" if _look_like_two_tones(codes, used, counts, rgb) else "blurred"


def open_label(path: PathLike | Tensor, size: tuple[int, ...] | None = None) -> LabelFile:
    """``size`` is that of its image, if it must match."""
    file = _opened(path)
    height, width = file.codes.shape
    if size is not None and (height, width) != tuple(size):
        raise FileError(
            file.survey.path,
            f"wrong size: it is {width}x{height}, but its image is {size[1]}x{size[0]}",
        )
    return file


def _opened(path: PathLike | Tensor) -> LabelFile:
    if isinstance(path, Tensor):
        codes = class_numbers(path).cpu().numpy()
        return LabelFile(Survey("a label", *census(codes), "exact", None), codes, None)
    decoded = decode_file(path)
    pixels = decoded.pixels if decoded.measured is None else decoded.measured
    indices = decoded.indices
    if decoded.bands.shape[2] not in (1, 3, 4) or pixels.shape[2] > 4:
        raise FileError(path, f"it has {pixels.shape[2]} bands, but a label is grey or in colour")
    if decoded.nodata is not None and not abs(decoded.nodata) < COLOUR:
        # NaN and the like are no whole numbers.
        has_data = holds_data(decoded)
        pixels = pixels if has_data is None else np.where(has_data[..., None], pixels, -1)
        decoded = decoded._replace(nodata=-1)
    codes = _codes(_whole_numbers(pixels, path))
    used, counts = census(codes)
    palette = None
    if indices is not None:
        table = np.zeros(int(indices.max()) + 1, np.int64)
        table[indices] = codes
        palette = {int(index): int(table[index]) for index in census(indices)[0]}
    edges = _edges(codes, used, counts, decoded.lossy, palette is not None)
    # In labels, a nodata of 0 is how GIS tools spell the background.
    is_void = decoded.nodata and decoded.nodata in (palette or used.tolist())
    nodata = int(decoded.nodata or 0) if is_void else None
    return LabelFile(Survey(path, used, counts, edges, palette, nodata=nodata), codes, indices)


def object_ids(path: PathLike, is_object: Array) -> Array:
    """The file's own number of each object, as int64. Colours are numbered in their order."""
    decoded = decode_file(path)
    pixels = decoded.bands if decoded.indices is None else decoded.indices[..., None]
    values = pixels[is_object]
    ids = values[:, 0].astype(np.int64)
    if (values != ids[:, None]).any() or (ids <= 0).any():
        ids = np.unique(values, axis=0, return_inverse=True)[1] + 1
    numbered = np.zeros(is_object.shape, np.int64)
    numbered[is_object] = ids
    return numbered
