"""Labels as people save them."""

import warnings

import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import ndimage

from lmm_torch import data

pytestmark = pytest.mark.filterwarnings("error")
NUMBERS = np.zeros((64, 96), np.uint8)
NUMBERS[10:22, 8:40], NUMBERS[40:52, 50:66] = 1, 2
DRAWN = NUMBERS == 1
COLOURS = np.array([[0, 0, 0], [128, 0, 0], [0, 200, 0]], np.uint8)


@pytest.fixture
def save(tmp_path):
    def call(pixels, name="label.png", palette=None):
        picture = Image.fromarray(pixels)
        if palette is not None:
            picture.putpalette(np.array(palette, np.uint8).tobytes())
        picture.save(tmp_path / name)
        return tmp_path / name

    return call


def equal(found, expected):
    np.testing.assert_array_equal(found.numpy(), expected)


def test_three_classes_in_any_form(save):
    for path in [
        save(NUMBERS, "index.png"),
        save(NUMBERS.astype(np.int32), "wide.tif"),
        save(NUMBERS * 127, "shades.png"),
        save(np.dstack([NUMBERS] * 3), "as_rgb.bmp"),
        save(NUMBERS, "palette.png", COLOURS[::-1]),
        save(COLOURS[NUMBERS], "colours.png"),
    ]:
        equal(data.read_label(path), NUMBERS)
        with pytest.raises(data.FileError, match="read_label"):
            data.read_mask(path)


def test_a_file_alone_keeps_its_numbers(save):
    for numbers in (np.where(DRAWN, 7, 3), np.where(DRAWN, 15, 0), NUMBERS * NUMBERS * 40):
        equal(data.read_label(save(numbers.astype(np.uint8))), numbers)
        equal(data.read_label(save(numbers.astype(np.uint8), palette=[9, 0, 0] * 256)), numbers)


def test_ignore(save):
    numbers = DRAWN.astype(np.uint8)
    numbers[:, 8:10] = 255
    equal(data.read_label(save(numbers)), numbers)
    with pytest.raises(data.FileError, match="ignore"):
        data.read_mask(save(numbers))
    with pytest.warns(UserWarning, match="255 is taken as ignore"):
        assert data.find_classes([save(numbers)]) == data.Classes((0, 1), (255,))
    expected = np.where(NUMBERS == 2, 255, NUMBERS)
    equal(data.read_label(save(NUMBERS), 2, 2), expected)
    equal(data.read_label(save(COLOURS[NUMBERS]), ignore="#00c800"), expected)
    with pytest.raises(ValueError, match=r"also hold 2.*ignore"):
        data.read_label(save(NUMBERS), 2)


def test_two_tones(save):
    red = np.where(DRAWN[..., None], [255, 0, 0], 255).astype(np.uint8)
    clear = np.zeros((64, 96, 4), np.uint8)
    clear[..., 3] = DRAWN * 255
    soft = ndimage.gaussian_filter(DRAWN * 255.0, 0.6).round().astype(np.uint8)
    white = DRAWN.astype(np.uint8) * 255
    forms = {"red.png": red, "red.jpg": red, "clear.png": clear, "soft.png": soft, "w.jpg": white}
    for name, pixels in forms.items():
        equal(data.read_mask(save(pixels, name)), DRAWN)
        equal(data.read_label(save(pixels, name)), DRAWN)


def test_black_on_white_is_refused_until_the_object_is_named(save):
    paths = [
        save(np.where(DRAWN, 0, 255).astype(np.uint8)),
        save(np.full((9, 9), 255, np.uint8), "b.png"),
    ]
    for given in (paths, [save(~DRAWN, "one_bit.png")]):
        with pytest.raises(data.FileError, match="which tone marks the objects"):
            data.find_classes(given)
    equal(data.read_label(paths[0], data.find_classes(paths, ["black", "drawn"])), ~DRAWN)
    with pytest.raises(ValueError, match="at most 65535"):
        data.find_classes(paths, 10**9)
    classes = data.find_classes(paths, invert=True)
    equal(data.read_label(paths[0], classes), DRAWN)
    assert not data.read_label(paths[1], classes).any()


@pytest.mark.parametrize("form", ["colours", "renumbered palettes", "shades", "numbers"])
def test_classes_are_the_same_for_every_file(save, form):
    paths, parts = [], [NUMBERS * (NUMBERS == n) for n in (1, 2)]
    for n, part in enumerate(parts, 1):
        if form == "renumbered palettes":
            paths.append(save(np.sign(part), f"{n}.png", COLOURS[[0, n]]))
        else:
            pixels = {"colours": COLOURS[part], "shades": part * 100, "numbers": part}[form]
            paths.append(save(pixels, f"{n}.png"))
    classes = data.find_classes(paths)
    assert len(classes) == 3
    for path, part in zip(paths, parts, strict=True):
        equal(data.read_label(path, classes), part)


def test_blended_classes_need_their_values(save):
    path = save(NUMBERS * 127, "three.jpg")
    with pytest.raises(data.FileError, match="blend"):
        data.read_label(path)
    assert (data.read_label(path, [0, 127, 254]).numpy() != NUMBERS).mean() < 0.001


def test_more_classes_than_a_byte_holds(save):
    numbers = np.arange(600, dtype=np.uint16).reshape(20, 30).repeat(4, 0).repeat(4, 1)
    equal(data.read_label(save(numbers)), numbers)


def test_real_labels(real_data):
    camvid = data.open_dataset(real_data / "CamVid/val", ignore=11)
    assert len(camvid.classes) == 11
    tiles = data.open_dataset(real_data / "tiles")
    assert (len(tiles), tiles.classes) == (208, data.Classes())
    for name in ("red_on_white", "black_on_transparent"):
        assert data.read_mask(real_data / f"faults/label_{name}.png").sum() == 384


@pytest.mark.parametrize("suffix", ["png", "jpg"])
@pytest.mark.parametrize("rows", [8, 56])
def test_a_colour_on_white_is_the_foreground_whatever_it_covers(save, rows, suffix):
    drawn = np.broadcast_to(np.arange(64)[:, None] < rows, (64, 96))
    path = save(np.where(drawn[..., None], [0, 200, 0], 255).astype(np.uint8), f"x.{suffix}")
    equal(data.read_mask(path), drawn)


@pytest.mark.parametrize("tones", [(0, 38, 75), (0, 14, 38, 75, 113), (0, 38, 75, 113, 255)])
def test_thin_classes_stay(save, tones):
    numbers = DRAWN * np.uint8(len(tones) - 1)
    for number in range(1, len(tones) - 1):
        numbers[24 + 5 * number] = number
    path = save(np.array(tones, np.uint8)[numbers])
    equal(data.read_label(path, list(tones)), numbers)
    with warnings.catch_warnings(action="ignore"):
        classes = data.find_classes([path])
    assert classes.values + classes.ignore == tones


def test_a_thin_class_in_a_jpeg_is_not_merged(save):
    tones = DRAWN * np.uint8(75)
    tones[40] = 38
    with pytest.raises(data.FileError, match="list the classes"):
        data.find_classes([save(tones, "x.jpg")])


@pytest.mark.parametrize("values", [(0, 7, 26, 33), (0, 7, 11, 26, 33)])
def test_values_far_apart_are_as_many_classes(save, values):
    path = save(np.array(values, np.uint8).repeat(8)[None].repeat(9, 0))
    with pytest.warns(UserWarning, match=f"{len(values)} values 0, 7, "):
        assert data.find_classes([path]).values == values


def test_an_ignored_zero_is_no_class(save):
    assert data.find_classes([save(NUMBERS)], [0, 1, 2], ignore=0).values == (1, 2)
    for asked in (None, 2, 3):
        with pytest.raises(data.FileError, match="unclear whether 1 or 2 marks the objects"):
            data.find_classes([save(NUMBERS)], asked, ignore=0)


def test_values_can_be_merged(save):
    equal(data.read_label(save(NUMBERS), [0, [1, 2]]), NUMBERS > 0)
    equal(data.read_label(save(COLOURS[NUMBERS]), ["#000000", ["#800000", "#00c800"]]), NUMBERS > 0)


def test_ilastiks_background_of_two_is_refused(save):
    path = save(np.uint8(2) - DRAWN)
    with pytest.raises(data.FileError, match="unclear whether 1 or 2"):
        data.find_classes([path])
    equal(data.read_label(path, data.find_classes([path], invert=True)), DRAWN)


@pytest.mark.parametrize(
    ("count", "side", "dtype"), [(25, 5, "u1"), (200, 2, "u1"), (300, 2, "u2")]
)
def test_instances_are_named_and_can_be_one_foreground(save, tmp_path, count, side, dtype):
    cells = np.zeros((40, 40), dtype)
    cells[::2, ::2].flat[:count] = np.arange(1, count + 1)
    numbers = cells.repeat(side, 0).repeat(side, 1)
    save(np.zeros_like(numbers, np.uint8), "x.jpg"), save(numbers, "x.png")
    with pytest.raises(data.FileError, match=r"instance labels.*--data.instances true"):
        data.open_dataset(tmp_path).classes  # noqa: B018
    equal(data.open_dataset(tmp_path, instances=True).read(0, False)[1], numbers > 0)


@pytest.mark.parametrize(("turn", "is_unclear"), [(3, True), (6, False)])
def test_a_label_on_the_stored_pixels(save, tmp_path, turn, is_unclear):
    (exif := Image.Exif())[274] = turn
    Image.fromarray(NUMBERS * 100).save(tmp_path / "x.jpg", exif=exif, quality=100)
    save(NUMBERS, "x.png")
    if is_unclear:
        with pytest.raises(data.FileError, match=r"180 degrees.*labels_on"):
            data.open_dataset(tmp_path).read(0, False)
    options = {"labels_on": "stored"} if is_unclear else {}
    image, label, _ = data.open_dataset(tmp_path, **options).read(0, False)
    equal(label, (image[0] / 100).round())


def strokes():
    label = np.zeros((100, 120), np.uint8)
    label[20:23, 10:110] = 1
    label[70:73, 10:110] = 2
    return label


def test_it_is_not_guessed_which_stroke_is_the_object(tmp_path):
    paths = [tmp_path / "a.png"]
    Image.fromarray(strokes()).save(paths[0])
    with pytest.raises(data.FileError, match=r"--data\.classes 1,2"):
        data.find_classes(paths, ignore=0)
    found = data.read_label(paths[0], data.find_classes(paths, [2, 1], ignore=0))
    assert np.array_equal(found, np.array([255, 1, 0])[strokes()])


def test_strokes_on_a_transparent_layer(tmp_path):
    paths = [tmp_path / "a.png"]
    colours = np.array([[0, 0, 0, 0], [255, 0, 0, 255], [0, 0, 255, 255]], np.uint8)
    Image.fromarray(colours[strokes()]).save(paths[0])
    for options in ({}, {"ignore": "transparent"}, {"classes": 2}):
        with pytest.raises(data.FileError, match=r"--data\.classes '#0000ff,#ff0000'"):
            data.find_classes(paths, **options)
    found = data.read_label(paths[0], data.find_classes(paths, ["#0000ff", "#ff0000"]))
    assert np.array_equal(found, np.array([255, 1, 0])[strokes()])
    assert len(data.find_classes(paths, 3)) == 3


@pytest.mark.parametrize("name", ["camera", "chelsea", "coins", "grass", "cell", "retina"])
@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_a_photograph_with_strokes_is_no_label(name, suffix, tmp_path):
    pixels = np.array(
        Image.fromarray(getattr(skimage.data, name)()).convert("RGB").resize((240, 200))
    )
    pixels[50:54, 20:200] = (255, 0, 0)
    Image.fromarray(pixels).save(tmp_path / f"a.{suffix}")
    with pytest.raises(data.FileError, match="photograph"):
        data.find_classes([tmp_path / f"a.{suffix}"])


@pytest.mark.parametrize("factor", [2, 4])
def test_a_mask_that_was_shrunk_by_averaging_has_two_tones(save, factor):
    large = ndimage.gaussian_filter(np.random.default_rng(0).random((256, 384)), 9) > 0.503
    shares = large.reshape(256 // factor, factor, -1, factor).mean((1, 3))
    found = data.read_mask(save((shares * 255).round().astype(np.uint8))).numpy()
    np.testing.assert_array_equal(found[shares != 0.5], (shares > 0.5)[shares != 0.5])


def test_thin_classes_that_could_be_soft_edges_are_refused_and_never_merged(save):
    numbers = DRAWN * np.uint8(4)
    for number in (1, 2, 3):
        numbers[22:60, 10 * number] = number  # Each line ends on the brightest class.
    tones = [0, 64, 128, 191, 255]
    path = save(np.array(tones, np.uint8)[numbers])
    with pytest.raises(data.FileError, match="list the classes"):
        data.find_classes([path])
    equal(data.read_label(path, tones), numbers)
