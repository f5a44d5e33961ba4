"""Decode any TIFF through tifffile, and carry a GeoTIFF's place over to its mask."""

import io
from pathlib import Path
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
    down = main.imagelength / page.imagelength
    across = main.imagewidth / page.imagewidth
    return min(down, across) >= 3 and abs(down / across - 1) < 0.2


def _main_page(tiff: Any) -> Any:
    pages = [each for page in tiff.pages for each in (page, *(page.pages or ()))]
    if not pages:
        raise EOFError("it has no readable page")
    main = max(pages, key=lambda page: (not page.is_mask, page.imagelength * page.imagewidth))
    count = 1 + sum(page is not main and not _is_preview(page, main) for page in pages)
    # Some programs store a whole stack behind one page.
    if count == 1:
        count = max(series.size // series.keyframe.size for series in tiff.series)
    check_header(main.imagewidth, main.imagelength, max(count, main.imagedepth))
    strips = zip(main.dataoffsets, main.databytecounts, strict=True)
    if max(offset + length for offset, length in strips) > tiff.filehandle.size:
        raise EOFError("its pixels run past the end of the file")
    return main


def _white(page: Any, pixels: Array) -> int | None:
    declared = np.max(page.tags.valueof("MaxSampleValue", 0))
    # Some writers put the picture's own maximum there, which says nothing of the scale.
    if pixels.itemsize > 1 and declared >= max(pixels.max(), 255) and not declared & (declared + 1):
        return int(declared)
    bits = int(np.max(page.bitspersample))
    return 2**bits - 1 if bits < 16 and pixels.dtype.kind == "u" else None


def _nodata(page: Any) -> float | None:
    try:
        return float(str(page.tags.valueof("GDAL_NODATA")).replace(",", "."))
    except ValueError:
        return None


def _internal_mask(tiff: Any, main: Any) -> Array | None:
    for page in tiff.pages:
        if page.is_mask and page.shape == (main.imagelength, main.imagewidth):
            return upright(page.asarray(), main.tags.valueof("Orientation", 1))[..., 0] != 0
    return None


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
    rounding = 0 if colours.dtype.kind == "f" else 0.5
    return (rgb.clip(0, 1) * white + rounding).astype(colours.dtype)


def _is_padding(band: Array) -> bool:
    """Some programs fill RGB up to four bytes."""
    ends = (0,) if band.dtype.kind == "f" else (0, np.iinfo(band.dtype).max)
    return band.flat[0] in ends and not np.ptp(band)


def _straight(colours: Array, alpha: Array, white: float) -> Array:
    """Undo the multiplication by alpha."""
    divided = (colours * (white / np.where(alpha > 0, alpha, white))).clip(0, white)
    return (divided if colours.dtype.kind == "f" else divided.round()).astype(colours.dtype)


def _looks_like_data(alpha: Array, white: float) -> bool:
    """Writers tag any fourth band as alpha, but true alpha is mostly opaque where it is not 0."""
    return bool(np.ptp(alpha) and (alpha[alpha > 0] < white).mean() > 0.5)


def decode_tiff(file: IO[bytes]) -> Decoded:
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        page = _main_page(tiff)
        kind = page.photometric
        lossy = page.compression in _JPEGS
        if kind not in _COLOURS:
            name = getattr(kind, "name", kind)
            raise Unusable(f"TIFF colour model {name} is not supported; save it as grey or RGB")
        count = _COLOURS[kind]
        gaps: dict[str, Any] = {"nodata": _nodata(page), "valid": _internal_mask(tiff, page)}
        pixels = page.asarray()
        pixels = np.moveaxis(pixels, 0, -1) if page.axes.startswith("S") else pixels
        pixels = upright(pixels, page.tags.valueof("Orientation", 1))
        pixels = pixels.astype(np.uint8) if pixels.dtype == bool else pixels
        if kind == PHOTOMETRIC.PALETTE:
            table = page.colormap.T
            if table.max() > 255:
                table = table >> 8
            shown = through_palette(pixels[..., 0], table.astype(np.uint8))
            return shown._replace(**gaps)
        alphas = [count + n for n, role in enumerate(page.extrasamples) if role in _ALPHAS][:1]
        others = [n for n in range(count, pixels.shape[2]) if n not in alphas]
        if len(others) == 1 and _is_padding(pixels[..., others[0]]):
            others = []
        colours = pixels[..., :count]
        white = _white(page, pixels[..., [*range(count), *others]])
        top = white or (1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max)
        # The JPEG decoder converts to RGB, unless it gets each plane on its own.
        is_converted = lossy and kind == PHOTOMETRIC.YCBCR and not page.axes.startswith("S")
        if kind == PHOTOMETRIC.MINISWHITE:
            colours = ~colours if colours.dtype.kind == "i" else top - colours
        elif count > 1 and kind != PHOTOMETRIC.RGB and not is_converted:
            colours = _as_rgb(colours, kind, top)
        alpha = pixels[..., alphas]
        is_premultiplied = EXTRASAMPLE.ASSOCALPHA in page.extrasamples and (colours <= alpha).all()
        if is_premultiplied:
            colours = _straight(colours, alpha, top)
        is_data = bool(alphas) and not is_premultiplied and _looks_like_data(alpha, top)
        pixels = np.dstack([colours, pixels[..., others], alpha])
        return Decoded(pixels, white, None, lossy, bool(alphas), alpha_is_data=is_data, **gaps)


# The pixel scale, the tie points, the transformation, three tags of keys, and a sensor model.
_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_NODATA_TAG = 42113


def _value_of(tag: Any, tiff: tifffile.TiffFile) -> Any:
    """Text stays the bytes that it was, which need not be ASCII, and which other tags count."""
    if tag.dtype != tifffile.DATATYPE.ASCII:
        return tag.value
    tiff.filehandle.seek(tag.valueoffset)
    return tiff.filehandle.read(tag.count)


def georeference_of(path: Path) -> list[tuple[Any, ...]]:
    """Its tags, as tifffile writes them; none for any other file."""
    try:
        with tifffile.TiffFile(path) as tiff:
            tags = tiff.pages.first.tags
            if tags.valueof("Orientation", 1) != 1:
                return []  # The mask is upright, so they would not fit it.
            found = [tags[code] for code in _TAGS if code in tags]
            if found and _NODATA_TAG in tags:
                found.append(tags[_NODATA_TAG])
            return [(tag.code, tag.dtype, tag.count, _value_of(tag, tiff), True) for tag in found]
    except tifffile.TiffFileError:
        return []


def encode_geotiff(
    pixels: Array, georeference: list[tuple[Any, ...]], counts: Array | None, nodata: int
) -> bytes:
    """Pixels that do not count become ``nodata``."""
    tags = [tag for tag in georeference if tag[0] != _NODATA_TAG]
    if counts is not None or tags != georeference:
        if counts is not None:
            pixels = np.where(counts, pixels, np.array(nodata, np.min_scalar_type(nodata)))
        tags.append((_NODATA_TAG, "s", 0, str(nodata), True))
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, pixels, compression="zlib", extratags=tags)
    return buffer.getvalue()
