"""Decode any TIFF, through tifffile."""

from typing import IO, Any

import numpy as np
import tifffile
from skimage.color import lab2rgb
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from .decoded import Array, Decoded, Unusable, check_header, through_palette, upright

_COLOURS = {
    **dict.fromkeys((PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE), 1),
    **dict.fromkeys((PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB), 3),
    PHOTOMETRIC.SEPARATED: 4,
}
_JPEGS = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def _is_preview(page: Any, main: Any) -> bool:
    """Not every writer flags its thumbnails, but they are far smaller and of the same shape."""
    if page.is_reduced or page.is_mask:
        return True
    down, across = main.imagelength / page.imagelength, main.imagewidth / page.imagewidth
    return min(down, across) >= 3 and abs(down / across - 1) < 0.2


def _main_page(tiff: Any) -> Any:
    pages = [each for page in tiff.pages for each in (page, *(page.pages or ()))]
    if not pages:
        raise EOFError("it has no readable page")
    main = max(pages, key=lambda page: (not page.is_mask, page.imagelength * page.imagewidth))
    count = 1 + sum(page is not main and not _is_preview(page, main) for page in pages)
    # Some programs store a whole stack behind one page.
    stacked = (
        max(series.size // series.keyframe.size for series in tiff.series) if count == 1 else 1
    )
    check_header(main.imagewidth, main.imagelength, max(count, stacked, main.imagedepth))
    if (
        max(map(sum, zip(main.dataoffsets, main.databytecounts, strict=True)))
        > tiff.filehandle.size
    ):
        raise EOFError("its pixels run past the end of the file")
    return main


def _white(page: Any, pixels: Array) -> int | None:
    declared = np.max(page.tags.valueof("MaxSampleValue", 0))
    # Some writers put the picture's own maximum there, which says nothing of the scale.
    if pixels.itemsize > 1 and declared >= max(pixels.max(), 255) and not declared & (declared + 1):
        return int(declared)
    bits = int(np.max(page.bitspersample))
    return 2**bits - 1 if bits < 16 and pixels.dtype.kind == "u" else None


def _as_rgb(colours: Array, kind: PHOTOMETRIC, white: float) -> Array:
    fractions = colours / np.float32(white)
    if kind == PHOTOMETRIC.SEPARATED:
        rgb = (1 - fractions[..., :3]) * (1 - fractions[..., 3:])
    elif kind == PHOTOMETRIC.YCBCR:
        turn = np.array([[1, 1, 1], [0, -0.344136, 1.772], [1.402, -0.714136, 0]], np.float32)
        rgb = (fractions - [0, 128 / 255, 128 / 255]) @ turn
    else:
        signed = colours.astype(f"i{colours.itemsize}") * (255 / white)
        rgb = lab2rgb(np.dstack([fractions[..., 0] * 100, signed[..., 1:]]))
    return (rgb.clip(0, 1) * white + 0.5 * (colours.dtype.kind != "f")).astype(colours.dtype)


def decode_tiff(file: IO[bytes]) -> Decoded:
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        page = _main_page(tiff)
        kind, lossy = page.photometric, page.compression in _JPEGS
        if kind not in _COLOURS:
            name = getattr(kind, "name", kind)
            raise Unusable(f"TIFF colour model {name} is not supported; save it as grey or RGB")
        count = _COLOURS[kind]
        if page.samplesperpixel > count + (1 if count == 1 else 2):
            raise Unusable(
                f"it is a stack of {page.samplesperpixel} channels; save it as grey or RGB"
            )
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
        pixels = upright(pixels, page.tags.valueof("Orientation", 1))
        pixels = pixels.astype(np.uint8) if pixels.dtype == bool else pixels
        if kind == PHOTOMETRIC.PALETTE:
            table = page.colormap.T
            return through_palette(
                pixels[..., 0], (table >> 8 * (table.max() > 255)).astype(np.uint8)
            )
        colours, white = pixels[..., :count], _white(page, pixels[..., :count])
        top = white or (1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max)
        if kind == PHOTOMETRIC.MINISWHITE:
            colours = ~colours if colours.dtype.kind == "i" else top - colours
        elif count > 1 and kind != PHOTOMETRIC.RGB and not (lossy and kind == PHOTOMETRIC.YCBCR):
            colours = _as_rgb(colours, kind, top)
        alphas = [count + n for n, role in enumerate(page.extrasamples) if role in _ALPHAS]
        return Decoded(np.dstack([colours, pixels[..., alphas[:1]]]), white, None, lossy)
