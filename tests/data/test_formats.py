"""Random pictures in each format and layout come back as they were written."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pydicom
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import seeds

from lmm_torch import data

pytestmark = pytest.mark.filterwarnings("error")


def read(path, **options):
    pixels = data.read_image(path, **options).permute(1, 2, 0).numpy()
    return pixels / (1 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max)


def dicom(pixels, bits, kind=None, **more):
    dataset = pydicom.Dataset()
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.SOPClassUID = pydicom.uid.OphthalmicPhotography8BitImageStorage
    dataset.set_pixel_data(pixels, kind or ("RGB" if pixels.ndim == 3 else "MONOCHROME2"), bits)
    dataset.update(more)
    return dataset


def as_bytes(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def saved(dataset):
    return as_bytes(lambda file: dataset.save_as(file, enforce_file_format=True))


def lossless_dicom(pixels, bits):
    dataset = dicom(pixels, bits)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLSLossless
    dataset.PixelData = pydicom.encaps.encapsulate([imagecodecs.jpegls_encode(pixels)])
    return saved(dataset)


def png(pixels, bits):
    plain, chunk = (
        bytes(imagecodecs.png_encode(pixels)),
        b"sBIT" + bytes([bits] * (pixels.ndim * 2 - 3)),
    )
    return (
        plain[:33]
        + struct.pack(">I", len(chunk) - 4)
        + chunk
        + zlib.crc32(chunk).to_bytes(4)
        + plain[33:]
    )


def pnm(pixels, bits):
    header = f"P{3 + pixels.ndim}\n# note\n{pixels.shape[1]} {len(pixels)}\n{2**bits - 1}\n"
    return header.encode() + pixels.astype(pixels.dtype.newbyteorder(">")).tobytes()


def pillow(name, **options):
    return lambda pixels, _: as_bytes(
        lambda file: Image.fromarray(pixels).save(file, name, **options)
    )


WRITERS = {
    "png": (png, (8, 16)),
    "pnm": (pnm, (8, 10, 12, 16)),
    "dcm": (lambda pixels, bits: saved(dicom(pixels, bits)), (8, 10, 12, 16)),
    "ls.dcm": (lossless_dicom, (8, 12)),
    "jp2": (
        lambda x, bits: imagecodecs.jpeg2k_encode(x, reversible=True, bitspersample=bits),
        (8, 12, 16),
    ),
    "avif": (
        lambda x, bits: imagecodecs.avif_encode(x, level=100, bitspersample=bits),
        (8, 10, 12),
    ),
    "jpg": (
        lambda x, bits: imagecodecs.jpeg8_encode(x, lossless=True, bitspersample=bits),
        (12, 16),
    ),
    "npy": (lambda pixels, _: as_bytes(lambda file: np.save(file, pixels)), (8,)),
    "bmp": (pillow("BMP"), (8,)),
    "webp": (pillow("WEBP", lossless=True), (8,)),
}


def drawn(random, bits, is_grey):
    """At any brightness, since a dark picture must not be mistaken for a shallow one."""
    shape = (*random.integers(8, 40, 2), *(() if is_grey else (3,)))
    top = max(2**bits // random.choice([1, 20, 300]), 2)
    return random.integers(top, size=shape).astype("u1" if bits <= 8 else "u2")


@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=12)
@given(seeds, st.booleans())
def test_round_trip(tmp_path, suffix, seed, is_grey):
    (write, depths), random = WRITERS[suffix], np.random.default_rng(seed)
    bits = int(random.choice(depths))
    pixels = drawn(random, bits, is_grey)
    (tmp_path / f"x.{suffix}").write_bytes(write(pixels, bits))
    found = read(tmp_path / f"x.{suffix}")
    np.testing.assert_allclose(
        found, np.broadcast_to(np.atleast_3d(pixels), found.shape) / (2**bits - 1), atol=1e-5
    )


@settings(max_examples=150)
@given(seeds, st.booleans(), st.sampled_from([None, "unspecified", "unassalpha"]), st.booleans())
def test_tiff_round_trip(tmp_path, seed, is_grey, extra, is_planar):
    random = np.random.default_rng(seed)
    bits, preview = int(random.choice([8, 10, 16])), random.choice(["none", "first", "above"])
    pixels, white = np.atleast_3d(drawn(random, bits, is_grey)), 2**bits - 1
    kind = str(random.choice(["minisblack", "miniswhite"])) if is_grey else "rgb"
    stored = white - pixels if kind == "miniswhite" else pixels
    if extra:
        stored = np.dstack([stored, np.full_like(stored[..., 0], white * (extra != "unspecified"))])
    options = {
        "photometric": kind,
        "extrasamples": [extra] if extra else None,
        "compression": [None, "lzw", "zlib", "zstd", "packbits"][seed % 5],
        "tile": (16, 16) if seed % 3 == 0 else None,
        "extratags": [(281, "H", 1, white, True)],
        "metadata": None,
    }
    if stored.shape[2] > 1:
        options["planarconfig"] = "separate" if is_planar else "contig"
    stored = (np.moveaxis(stored, 2, 0) if is_planar else stored).squeeze()
    path, order = tmp_path / "x.tif", "<>"[seed % 2]
    with tifffile.TiffWriter(path, bigtiff=seed % 7 < 3, byteorder=order) as tiff:
        if preview != "none":
            below = 1 if preview == "above" else None
            tiff.write(np.zeros((2, 2), np.uint8), subfiletype=1, subifds=below, metadata=None)
        tiff.write(stored, **options)
    np.testing.assert_allclose(read(path), pixels / white, atol=1e-5)


def test_other_tiffs(tmp_path):
    path, ramp = tmp_path / "x.tif", np.arange(256).reshape(16, 16, 1)
    tifffile.imwrite(path, (ramp - 128).astype(np.int8)[..., 0])
    np.testing.assert_allclose(read(path), ramp / 255)
    tifffile.imwrite(path, ramp[..., 0] > 99, photometric="minisblack")
    np.testing.assert_array_equal(read(path), ramp > 99)
    colour = np.dstack([ramp, ramp // 2, 255 - ramp]).astype(np.uint8)
    for compression in ("jpeg", "jpeg2000"):
        tifffile.imwrite(path, colour, compression=compression)
        assert np.abs(read(path) - colour / 255).mean() < 0.02
    for mode in ("YCbCr", "LAB"):
        Image.fromarray(colour).convert(mode).save(path)
        assert np.abs(read(path) - colour / 255).mean() < 0.03
    tifffile.imwrite(
        path, np.zeros((3, 8, 8), np.uint8), imagej=True, truncate=True, metadata={"axes": "ZYX"}
    )
    with pytest.raises(data.FileError, match="3 pages"):
        data.read_image(path)


def test_dicoms_interpretation_and_frames(tmp_path):
    path, grey = tmp_path / "IM0001", np.arange(64, dtype=np.uint16).reshape(8, 8)
    path.write_bytes(saved(dicom(grey, 10, "MONOCHROME1")))
    assert data.list_images(tmp_path) == [path]
    np.testing.assert_allclose(read(path)[..., 0], 1 - grey / 1023, atol=1e-5)
    colour = np.dstack([grey * 4, grey, 200 - grey]).astype(np.uint8)
    path.write_bytes(
        saved(dicom(np.asarray(Image.fromarray(colour).convert("YCbCr")), 8, "YBR_FULL"))
    )
    np.testing.assert_allclose(read(path), colour / 255, atol=0.015)
    path.write_bytes(saved(dicom(np.stack([grey] * 2), 10, "MONOCHROME2")))
    with pytest.raises(data.FileError, match="2 pages"):
        data.read_image(path)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_our_own_dark_files_stay_dark(tmp_path, suffix):
    image = torch.randint(200, (3, 5, 6)).to(torch.uint16)
    data.write_image(image, tmp_path / f"x.{suffix}")
    assert torch.equal(data.read_image(tmp_path / f"x.{suffix}"), image)


def test_a_set_settles_one_depth(tmp_path):
    for name, level in (("bright", 4095), ("dark", 200)):
        (tmp_path / "images").mkdir(exist_ok=True)
        tifffile.imwrite(tmp_path / f"images/{name}.tif", np.full((4, 4), level, np.uint16))
        data.write_image(torch.eye(4).bool(), tmp_path / f"labels/{name}.png")
    levels = [int(image.int().max()) for image, _ in data.open_dataset(tmp_path)]
    assert levels == [65535, round(200 / 4095 * 65535)]


def test_real_faults(real_data):
    folder = real_data / "faults"
    for path in data.list_images(folder):
        if path.name.startswith(("colour_", "grey_")):
            expected = read(folder / f"{path.name.split('_')[0]}.png")
            np.testing.assert_allclose(
                read(path), expected / (20 if "twentieth" in path.name else 1), atol=0.003
            )


@pytest.mark.parametrize("bands", [2, 3, 4, 7])
@pytest.mark.parametrize("is_planar", [False, True])
def test_every_band_is_kept(tmp_path, bands, is_planar):
    pixels = np.random.default_rng(0).integers(3, size=(40, 50, bands), dtype=np.uint8) * 100
    stored = np.moveaxis(pixels, 2, 0) if is_planar else pixels
    np.save(tmp_path / "x.npy", stored)
    np.testing.assert_array_equal(read(tmp_path / "x.npy"), pixels / 255)
    for kind, colours in (("minisblack", 1), ("rgb", 3))[: 1 + (bands > 2)]:
        options = {"extrasamples": ["unspecified"] * (bands - colours), "photometric": kind}
        tifffile.imwrite(tmp_path / "x.tif", stored, planarconfig=1 + is_planar, **options)
        np.testing.assert_array_equal(read(tmp_path / "x.tif"), pixels / 255)


def test_floats_beyond_one_take_a_range(tmp_path):
    tifffile.imwrite(tmp_path / "x.tif", np.array([[-50, 0, 100, 900]], np.float32))
    with pytest.raises(data.FileError, match="--value-range"):
        read(tmp_path / "x.tif")
    np.save(tmp_path / "x.npy", np.array([[0, 100, 255]], np.float32))
    with pytest.raises(data.FileError, match="--value-range"):
        read(tmp_path / "x.npy")
    assert read(tmp_path / "x.tif", value_range=(0, 400)).ravel().tolist() == [0, 0, 0.25, 1]


def test_tiffs_that_libtiff_converts(tmp_path):
    path, ramp = tmp_path / "x.tif", np.arange(256).reshape(16, 16, 1)
    colour = np.dstack([ramp, ramp // 2, 255 - ramp]).astype(np.uint8)
    planes = np.moveaxis(np.asarray(Image.fromarray(colour).convert("YCbCr")), 2, 0)
    options = {"photometric": "ycbcr", "planarconfig": "separate", "subsampling": (1, 1)}
    tifffile.imwrite(path, planes, compression="jpeg", **options)
    assert np.abs(read(path) - colour / 255).mean() < 0.02
    alpha = (127 + ramp // 2).astype(np.uint8)
    stored = np.dstack([(colour * (alpha / 255)).round().astype(np.uint8), alpha])
    tifffile.imwrite(path, stored, extrasamples=["assocalpha"])
    np.testing.assert_allclose(read(path), np.asarray(Image.open(path))[..., :3] / 255, atol=0.005)


def test_signed_dicom_takes_its_modality_and_window(tmp_path):
    path, stored = tmp_path / "x.dcm", np.arange(-200, 3000, 50, dtype=np.int16).reshape(8, 8)
    units = {"RescaleSlope": 2, "RescaleIntercept": -1024}
    dataset = dicom(stored, 16, **units, WindowCenter=[40, 9], WindowWidth=[1000, 9])
    path.write_bytes(saved(dataset))
    shown = pydicom.pixels.apply_windowing(2.0 * stored - 1024, dataset)
    np.testing.assert_allclose(read(path)[..., 0], (shown - shown.min()) / np.ptp(shown), atol=1e-4)
    path.write_bytes(saved(dicom(stored, 16, **units)))
    np.testing.assert_allclose(read(path)[..., 0], (stored + 32768.0) / 65535, atol=1e-4)
    expected = ((2 * stored - 1024) / 500).clip(0, 1)
    np.testing.assert_allclose(read(path, value_range=(0, 500))[..., 0], expected, atol=1e-6)


@pytest.mark.parametrize(("shape", "bits"), [((20, 30), 12), ((20, 30, 3), 8)])
def test_high_throughput_jpeg_2000_in_dicom(tmp_path, shape, bits):
    pixels = np.random.default_rng(0).integers(2**bits, size=shape).astype(f"u{1 + (bits > 8)}")
    dataset = dicom(pixels, bits)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.HTJ2KLossless
    dataset.PixelData = pydicom.encaps.encapsulate(
        [imagecodecs.htj2k_encode(pixels, reversible=True)]
    )
    (tmp_path / "x.dcm").write_bytes(saved(dataset))
    np.testing.assert_allclose(
        read(tmp_path / "x.dcm"), np.atleast_3d(pixels) / (2**bits - 1), atol=1e-5
    )


@pytest.mark.parametrize("name", ["clip.MP4", "clip.png"])
def test_a_video_is_named_as_one(tmp_path, name):
    (tmp_path / name).write_bytes(b"\0\0\0\x20ftypisom" + bytes(200))
    with pytest.raises(data.FileError, match="video"):
        data.read_image(tmp_path / name)


@pytest.mark.parametrize(("dtype", "other"), [("i2", -1), ("u2", 4095), ("u2", 4096), ("u2", 9)])
def test_a_pixels_value_does_not_depend_on_the_others(dtype, other, tmp_path):
    pixels = np.full((8, 8), 200, dtype)
    pixels[0, 0] = other
    tifffile.imwrite(tmp_path / "a.tif", pixels)
    assert data.read_image(tmp_path / "a.tif")[0, 4, 4] == 200


def test_all_splits_of_a_set_have_one_scale(tmp_path):
    for split, value in (("train", 4000), ("val", 200)):
        data.write_image(torch.eye(8).bool(), tmp_path / split / "labels/a.png")
        (tmp_path / split / "images").mkdir()
        tifffile.imwrite(tmp_path / split / "images/a.tif", np.full((8, 8), value, "u2"))
    assert data.open_dataset(tmp_path, "val")[0][0][0, 0, 0] == round(200 * 65535 / 4095)


@pytest.mark.parametrize("role", ["unassalpha", "assocalpha"])
def test_infrared_that_is_tagged_as_alpha_changes_no_value(role, tmp_path):
    pixels = np.random.default_rng(0).integers(1, 250, (20, 30, 4), np.uint8)
    pixels[:12, :, 3] = 0
    tifffile.imwrite(tmp_path / "a.tif", pixels, photometric="rgb", extrasamples=[role])
    assert np.array_equal(data.read_image(tmp_path / "a.tif").movedim(0, 2), pixels)
    colours = data.read_image(tmp_path / "a.tif", keep_alpha=False)
    assert np.array_equal(colours.movedim(0, 2), pixels[..., :3])


def test_dicom_is_shown_as_a_viewer_shows_it(tmp_path):
    def shown(dataset, **options):
        (tmp_path / "a.dcm").write_bytes(saved(dataset))
        found = data.read_image(tmp_path / "a.dcm", **options).flatten()
        return (found * 65535).round() if found.is_floating_point() else found

    values = np.array([[0, 1000, 2000, 4095]], np.uint16)
    table = pydicom.Dataset()
    table.add_new("LUTDescriptor", "US", [4096, 0, 8])
    for entries in (np.arange(4096, dtype="<u2") >> 4, (np.arange(4096) >> 4).astype("u1")):
        table.add_new("LUTData", "OW", entries.tobytes())
        found = shown(dicom(values, 12, VOILUTSequence=[table]))
        assert found.tolist() == [0, 15934, 32125, 65535]
    falling = pytest.approx((65535 * (1 - values[0] / 4095)).tolist(), abs=1)
    assert shown(dicom(values, 12, RescaleSlope=-1, RescaleIntercept=0)).tolist() == falling
    assert shown(dicom(values, 12, "MONOCHROME1"), value_range=(0, 4095)).tolist() == falling
    wide = dicom(values.astype(np.int16), 16)
    wide.update({"BitsAllocated": 32, "BitsStored": 32, "HighBit": 31})
    wide.PixelData = np.array([-1000, 0, 1000, 3000], "<i4").tobytes()
    assert shown(wide).tolist() == [31768, 32768, 33768, 35768]
    wide.PixelData = np.array([-1, 0, 1, 4], "<i4").dot(10**6).astype("<i4").tobytes()
    assert shown(wide, value_range=(-1e6, 4e6)).tolist() == [0, 13107, 26214, 65535]
    with pytest.raises(data.FileError, match="value_range"):
        shown(wide)
