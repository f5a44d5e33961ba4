"""Images as people save them."""

import gzip
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from lmm_torch import data

RANDOM = np.random.default_rng(0)
COLOURS = RANDOM.integers(256, size=(20, 3), dtype=np.uint8)
INDICES = RANDOM.integers(20, size=(12, 17), dtype=np.uint8)
RGB = COLOURS[INDICES]
DEEP = RANDOM.integers(65536, size=(12, 17, 3), dtype=np.uint16)


def read(path, **options):
    return data.read_image(path, **options).permute(1, 2, 0).numpy()


def paletted(indices, colours):
    picture = Image.fromarray(indices)
    picture.putpalette(np.array(colours, np.uint8).tobytes())
    return picture


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("œil gauche v1.2.PNG", "RGB", {}),
        ("a.png", "RGBA", {}),
        ("a.png", "P", {}),
        ("a.gif", "P", {}),
        ("a.bmp", "RGB", {}),
        ("a.ppm", "RGB", {}),
        ("a.TIF", "RGB", {"compression": "tiff_lzw"}),
        ("a.tiff", "CMYK", {}),
        ("a.tiff", "P", {}),
    ],
)
def test_eight_bit_forms(tmp_path, name, mode, options):
    picture = paletted(INDICES, COLOURS) if mode == "P" else Image.fromarray(RGB).convert(mode)
    picture.save(tmp_path / name, **options)
    np.testing.assert_array_equal(read(tmp_path / name), RGB, strict=True)
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    np.testing.assert_array_equal(read(tmp_path / f"{name}.gz"), RGB)


@pytest.mark.parametrize(
    ("name", "mode"), [("a.png", "L"), ("a.png", "LA"), ("a.gif", "L"), ("a.pgm", "L")]
)
def test_grey(tmp_path, name, mode):
    Image.fromarray(RGB[..., 0]).convert(mode).save(tmp_path / name)
    np.testing.assert_array_equal(read(tmp_path / name), RGB[..., :1], strict=True)


def write_deep(path, pixels, white=65535):
    if path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels.squeeze())))
    elif path.suffix == ".tif":
        tifffile.imwrite(path, pixels.squeeze(), compression="lzw", byteorder=">")
    else:
        header = f"P{5 + pixels.shape[2] // 3}\n17 12\n{white}\n".encode()
        path.write_bytes(header + pixels.astype(">u2").tobytes())


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.ppm"])
@pytest.mark.parametrize("channels", [1, 3])
def test_sixteen_and_twelve_bits(tmp_path, name, channels):
    pixels, path = DEEP[..., :channels], tmp_path / name
    write_deep(path, pixels)
    np.testing.assert_array_equal(read(path), pixels, strict=True)
    for white in (65535, 4095):
        write_deep(path, pixels >> 4, white)
        # Of these writers, only PPM's declares its white.
        declared = white if path.suffix == ".ppm" else 65535
        np.testing.assert_allclose(read(path) / 65535, (pixels >> 4) / declared, atol=1e-5)
    write_deep(path, pixels >> 4)
    np.testing.assert_array_equal(read(path, bits=16), pixels >> 4)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(tmp_path, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB).save(tmp_path / "a.png", exif=exif)
    upright = np.asarray(ImageOps.exif_transpose(Image.open(tmp_path / "a.png")))
    tag = [(274, "H", 1, orientation)]
    tifffile.imwrite(tmp_path / "a.tif", RGB, extratags=tag)
    tifffile.imwrite(tmp_path / "deep.tif", RGB.astype(np.uint16) * 257, extratags=tag)
    np.testing.assert_array_equal(read(tmp_path / "a.png"), upright)
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), upright)
    np.testing.assert_array_equal(read(tmp_path / "deep.tif") // 257, upright)


def test_masks(tmp_path):
    mask = INDICES > 9
    bits = mask.astype(np.uint8)
    for number, picture in enumerate(
        [
            *(Image.fromarray(x) for x in (mask, bits, bits * 255, bits.astype(np.uint16))),
            Image.fromarray(bits[..., None] * np.array([0, 0, 200], np.uint8)),
            Image.fromarray(np.dstack([np.full((12, 17, 3), 255, np.uint8), bits * 255])),
            paletted(bits, [[3] * 3, [253] * 3]),
            paletted(1 - bits, [[255] * 3, [0] * 3]),
        ]
    ):
        picture.save(tmp_path / f"{number}.png")
        np.testing.assert_array_equal(data.read_mask(tmp_path / f"{number}.png"), mask)
    for tone, expected in ((0, False), (1, True), (3, False), (255, True)):
        Image.new("L", (2, 2), tone).save(tmp_path / "even.png")
        assert data.read_mask(tmp_path / "even.png").tolist() == [[expected] * 2] * 2


def test_litter_is_passed_over(tmp_path):
    for name in ("Thumbs.db", ".DS_Store", "._a.png", "notes.txt", "a.png", "B.JPG", "c.ppm.gz"):
        (tmp_path / name).touch()
    assert {path.name for path in data.list_images(tmp_path)} == {"a.png", "B.JPG", "c.ppm.gz"}


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".gif", ".bmp", ".ppm"])
@pytest.mark.parametrize("share", [0, 0.002, 0.6])
def test_truncated(tmp_path, capfd, suffix, share):
    path = tmp_path / f"cut{suffix}"
    data.write_image(torch.randint(256, (3, 60, 60), dtype=torch.uint8), path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(data.FileError, match=rf"cut\{suffix}: .*(damaged|empty)"):
        data.read_image(path)
    assert not capfd.readouterr().err


def test_too_many_pixels_are_refused_from_the_header(tmp_path):
    data.write_image(torch.zeros(1, 1, dtype=torch.bool), tmp_path / "a.png")
    png = bytearray((tmp_path / "a.png").read_bytes())
    png[16:24] = struct.pack(">II", 40_000, 40_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "a.png").write_bytes(png)
    with pytest.raises(data.FileError, match="40000x40000 is past the limit of 300,000,000"):
        data.read_image(tmp_path / "a.png")


def test_real_files(real_data):
    folder = real_data / "formats"
    for path in data.list_images(folder):
        if path.name == "multipage.tiff":
            with pytest.raises(data.FileError, match="multi-page"):
                data.read_image(path)
        else:
            assert len(data.read_image(path)) in (1, 3)
    np.testing.assert_array_equal(
        read(folder / "tiff_16bit_RGB.tiff"), tifffile.imread(folder / "tiff_16bit_RGB.tiff")
    )
    deep = read(folder / "basn2c16.png")
    np.testing.assert_array_equal(deep >> 8, Image.open(folder / "basn2c16.png"))
    assert (deep % 257).any()
    np.testing.assert_array_equal(
        read(folder / "16bit.MM.cropped.tif"), read(folder / "16bit.cropped.tif")
    )
    turned, upright = (read(folder / f"Landscape_{n}.jpg").astype(float) for n in (6, 1))
    assert np.abs(turned - upright).mean() < 5


@pytest.mark.parametrize(
    ("dtype", "name", "advice"),
    [(torch.float32, "a.png", "use .tif, or give uint8"), (torch.uint16, "a.jpg", "use .png")],
)
def test_a_format_that_cannot_hold_the_values_names_one_that_can(tmp_path, dtype, name, advice):
    with pytest.raises(data.FileError, match=f"{advice}$"):
        data.write_image(torch.ones(1, 4, 4).to(dtype), tmp_path / name)
    assert not list(tmp_path.iterdir())
