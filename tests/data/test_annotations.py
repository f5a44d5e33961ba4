"""Exports of annotation tools. Expected labels come from scikit-image's drawing, or from a law."""

import base64
import json
import shutil
import warnings

import imagecodecs
import numpy as np
import pycocotools.mask
import pytest
import torch
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import draw
from support import seeds

from lmm_torch import data

HEIGHT, WIDTH = SIZE = 40, 56
NAMES = ["zebra", "=cat $x_1$", "no"]
BOX = [[4, 6], [30, 6], [30, 20], [4, 20]]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def picture(path):
    data.write_image(torch.randint(256, (3, *SIZE), dtype=torch.uint8), path)


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")


def filled(objects):
    label = np.zeros(SIZE, np.uint8)
    masks = [(draw.polygon2mask(SIZE, np.flip(points, 1) - 0.5), n) for n, points in objects]
    for mask, number in sorted(masks, key=lambda pair: -pair[0].sum()):
        label[mask] = number
    return label


def coco(objects, name="x.jpg", names=NAMES):
    return {
        "images": [{"id": 7, "file_name": name, "height": HEIGHT, "width": WIDTH}],
        "categories": [{"id": 90 - n, "name": name} for n, name in enumerate(names, 1)],
        "annotations": [
            {"image_id": 7, "category_id": 90 - n, "segmentation": [np.ravel(p).tolist()]}
            for n, p in objects
        ],
    }


def save_coco(root, split, objects):
    picture(root / f"images/{split}/x.jpg")
    write(root / f"annotations/instances_{split}.json", coco(objects))


def save_roboflow(root, split, objects):
    picture(root / split / "x.jpg")
    content = coco(objects)
    for category in content["categories"]:
        category["supercategory"] = "project"
    content["categories"].insert(0, {"id": 0, "name": "project", "supercategory": "none"})
    write(root / split / "_annotations.coco.json", content)


def save_yolo(root, split, objects):
    picture(root / split / "images/x.jpg")
    lines = [
        f"{n - 1} " + " ".join(map(str, np.ravel(np.divide(p, SIZE[::-1])))) for n, p in objects
    ]
    write(root / split / "labels/x.txt", "\n".join(lines))
    places = {name: f"../{name}/images" for name in ("train", "val", "test")}
    write(root / "data.yaml", yaml.dump(places) + f"names: [zebra, {NAMES[1]}, no]")


def save_labelme(root, split, objects):
    picture(root / split / "x.jpg")
    shapes = [{"label": NAMES[n - 1], "points": np.array(p).tolist()} for n, p in objects]
    write(root / split / "x.json", {"imagePath": "x.jpg", "shapes": shapes})
    write(root / "labels.txt", "\n".join(["__ignore__", "_background_", *NAMES]))


def save_voc(root, split, objects):
    picture(root / f"JPEGImages/{split} 1.jpg")
    colours = np.array([[0, 0, 0], [250, 0, 9], [7, 7, 7], [0, 90, 0]], np.uint8)
    data.write_image(
        torch.tensor(colours[filled(objects)]).movedim(2, 0),
        root / f"SegmentationClass/{split} 1.png",
    )
    rows = [
        f"{n}:{','.join(map(str, c))}::"
        for n, c in zip(["background", *NAMES], colours, strict=True)
    ]
    write(root / "labelmap.txt", "\n".join(["# label:color_rgb:parts:actions", *rows[1:], rows[0]]))
    write(root / f"ImageSets/Segmentation/{split}.txt", f"{split} 1\n")


def save_per_class(root, split, objects):
    picture(root / split / "images/x.jpg")
    for number, name in enumerate(NAMES, 1):
        if (mask := filled(objects) == number).any():
            data.write_image(torch.tensor(mask), root / split / "labels" / name / "x.png")
    write(root / "classes.txt", "\n".join(NAMES))


SAVERS = {
    "coco": save_coco,
    "roboflow": save_roboflow,
    "yolo": save_yolo,
    "labelme": save_labelme,
    "voc": save_voc,
    "per_class": save_per_class,
}


def label_of(root, split="train", **options):
    return data.open_dataset(root, split, **options)[0][1]["label"].numpy().astype(int)


def star(random, radius):
    angles = np.linspace(0, 2 * np.pi, 7, endpoint=False) + random.uniform(0, 0.5, 7)
    reach = radius * random.uniform(0.8, 1, (7, 1))
    return random.uniform(12, 30, 2) + reach * np.c_[np.cos(angles), np.sin(angles)]


@pytest.mark.parametrize("kind", SAVERS)
@settings(max_examples=8)
@given(seeds)
def test_objects_come_back_in_each_split_with_the_smaller_on_top(tmp_path, kind, seed):
    random, root = np.random.default_rng(seed), tmp_path / str(seed)
    objects = [(n + 1, star(random, r)) for n, r in enumerate(random.permutation([5, 10, 18]))]
    for split, some in (("train", objects), ("val", objects[2:])):
        SAVERS[kind](root, split, some)
    assert list(data.find_splits(root)) == ["train", "val"]
    for split, some in (("train", objects), ("val", objects[2:])):
        dataset, expected = data.open_dataset(root, split), filled(some)
        assert (len(dataset), dataset.class_names[1:]) == (1, NAMES)
        assert dataset.layout == kind.replace("roboflow", "coco")
        wrong = dataset[0][1]["label"].numpy() != expected
        inner = ndimage.grey_dilation(expected, 3) == ndimage.grey_erosion(expected, 3)
        assert wrong.mean() < 0.01
        assert not wrong[inner].any()


def test_classes_are_matched_by_name_across_splits_and_models(tmp_path):
    for split, names in (("train", ["b", "a"]), ("valid", ["a", "c", "b"])):
        picture(tmp_path / split / "x.jpg")
        write(tmp_path / split / "_annotations.coco.json", coco([(1, BOX)], names=names))
    assert data.open_dataset(tmp_path / "valid").class_names == ["background", "b", "a", "c"]
    assert (label_of(tmp_path).max(), label_of(tmp_path, "val").max()) == (1, 2)
    assert label_of(tmp_path, classes=data.Classes((0, 1, 2), names=("bg", "a", "b"))).max() == 2
    with pytest.raises(data.FileError, match="'b', which is none of"):
        label_of(tmp_path, classes=data.Classes((0, 1), names=("bg", "dog")))
    merged = data.open_dataset(tmp_path, "val", classes=[0, [1, 2], 3])
    assert (merged.class_names, int(merged[0][1]["label"].max())) == (
        ["background", "b + a", "c"],
        1,
    )


@given(seeds, st.booleans())
def test_run_lengths(tmp_path, seed, is_packed):
    mask = np.random.default_rng(seed).random(SIZE) < 0.3
    mask[0, 0] = False
    changes = np.flatnonzero(np.diff(mask.T.ravel())) + 1
    counts = np.diff([0, *changes, mask.size]).tolist()
    if is_packed:
        counts = pycocotools.mask.encode(np.asfortranarray(mask))["counts"].decode()
    content = coco([(2, BOX)])
    content["annotations"][0]["segmentation"] = {"size": list(SIZE), "counts": counts}
    picture(tmp_path / f"{seed}/x.jpg")
    write(tmp_path / f"{seed}/result.json", content)
    np.testing.assert_array_equal(label_of(tmp_path / str(seed)), 2 * mask)


def test_labelmes_other_shapes(tmp_path):
    stamp = base64.b64encode(imagecodecs.png_encode(np.eye(3, dtype=np.uint8) * 255)).decode()
    shapes = [
        {"label": "b", "shape_type": "rectangle", "points": [[12, 9], [2, 3]]},
        {"label": "a", "shape_type": "circle", "points": [[40, 20], [46, 28]]},
        {"label": "__ignore__", "shape_type": "rectangle", "points": [[0, 30], [9, 40]]},
        {"label": "b", "shape_type": "mask", "points": [[20, 1], [22, 3]], "mask": stamp},
    ]
    picture(tmp_path / "images/x.jpg")
    write(tmp_path / "annotations/x.json", {"imagePath": "..\\images\\x.jpg", "shapes": shapes})
    expected = np.zeros(SIZE, int)
    expected[draw.disk((19.5, 39.5), 10)] = 1
    expected[3:9, 2:12], expected[30:, :9], expected[[1, 2, 3], [20, 21, 22]] = 2, 255, 2
    assert (label_of(tmp_path) != expected).sum() <= 4


def test_a_name_spelt_two_ways_is_one_class_and_a_new_one_is_named(tmp_path):
    picture(tmp_path / "x.jpg")
    write(tmp_path / "labels.txt", "#1 caf\u00e9\u00a0noir\n")
    shapes = [{"label": name, "points": BOX} for name in (" #1 cafe\u0301 noir", "tea")]
    write(tmp_path / "x.json", {"shapes": shapes})
    with pytest.warns(UserWarning, match="lacks .'tea'"):
        assert data.open_dataset(tmp_path).class_names[1:] == ["#1 caf\u00e9 noir", "tea"]


def test_a_yolo_picture_with_no_object(tmp_path):
    save_yolo(tmp_path, "train", [])
    picture(tmp_path / "train/images/y.jpg")
    assert [bool(t["label"].any()) for _, t in data.open_dataset(tmp_path, "train")] == [False] * 2


COCO_FILE, YOLO_FILE = "annotations/instances_train.json", "train/labels/x.txt"


def with_segmentation(segmentation):
    content = coco([(1, BOX)])
    content["annotations"][0]["segmentation"] = segmentation
    return content


@pytest.mark.parametrize(
    ("kind", "name", "content", "message"),
    [
        ("yolo", YOLO_FILE, "0 0.5 0.5 0.2 0.2", "line 1 is a box"),
        ("yolo", YOLO_FILE, "\n0 4 6 30 6 30 20", "line 2 must give its corners as fractions"),
        ("yolo", YOLO_FILE, "5 0 0 1 0 1 1", "class 5"),
        ("yolo", YOLO_FILE, "0 0,5 0 1 0 1 1", "must hold numbers"),
        ("yolo", YOLO_FILE, "0 nan 0 1 0 1 1", "fractions"),
        ("yolo", YOLO_FILE, "0 " * 9_000_000, "past the limit"),
        ("yolo", "data.yaml", "names: " + "[" * 5000, "nested too deeply"),
        ("yolo", "data.yaml", "names: [[a]]\ntrain: train/images", "names must be"),
        ("yolo", "data.yaml", "names: [a]\ntrain: ../../elsewhere", "leads outside"),
        ("coco", COCO_FILE, "[" * 100_000, "nested too deeply"),
        ("coco", COCO_FILE, '{"images": [', "not valid JSON"),
        ("coco", COCO_FILE, {"images": []}, "lacks 'categories'"),
        ("coco", COCO_FILE, coco([], "../../../../secret.jpg"), "leads outside"),
        ("coco", COCO_FILE, coco([], "C:\\data\\secret.jpg"), "leads outside"),
        ("coco", COCO_FILE, with_segmentation([]), "boxes"),
        ("coco", COCO_FILE, with_segmentation([[0, 0, 1e9, 0, 5, 5]]), "far outside"),
        ("coco", COCO_FILE, with_segmentation({"size": SIZE, "counts": [5, 5]}), "add up"),
        ("coco", COCO_FILE, with_segmentation({"size": SIZE, "counts": "55"}), "add up|Invalid"),
        ("coco", COCO_FILE, with_segmentation({"size": [10**6] * 2, "counts": [5]}), "picture of"),
        ("labelme", "train/x.json", '{"shapes": ' + "[" * 100_000, "nested too deeply"),
        ("labelme", "train/x.json", {"shapes": [{"label": "no", "points": [[1, 2]]}]}, "needs 3"),
        ("labelme", "train/x.json", {"shapes": [], "imageHeight": 4, "imageWidth": 5}, "5x4"),
        ("labelme", "train/x.json", {"shapes": [], "imagePath": "/far/y.jpg"}, "leads outside"),
        ("labelme", "train/x.json", {"shapes": [{"label": None, "points": BOX}]}, "not the name"),
        ("voc", "labelmap.txt", "My classes\ncat:9,0,0::", "line 1"),
        ("voc", "labelmap.txt", "cat:999,0,0::", "line 1"),
        ("voc", "ImageSets/Segmentation/train.txt", "../../../y", "leads outside"),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, kind, name, content, message):
    SAVERS[kind](tmp_path, "train", [(1, BOX)])
    write(tmp_path / name, content)
    with pytest.raises(data.FileError, match=message) as caught:
        label_of(tmp_path)
    assert caught.value.path.name == name.rpartition("/")[2]


def test_a_path_from_another_machine_is_found_inside_with_a_word(tmp_path):
    picture(tmp_path / "images/x.jpg")
    write(tmp_path / "result.json", coco([(1, BOX)], "/data/upload/x.jpg"))
    with pytest.warns(UserWarning, match="outside the set's folder"):
        assert data.open_dataset(tmp_path).images == [tmp_path / "images/x.jpg"]


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=7) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=8,
)


def spoil(content, random, junk):
    """Replace one value, at any depth."""
    keys = list(content) if isinstance(content, dict) else range(len(content))
    key = keys[random.integers(len(keys))]
    if isinstance(content[key], (dict, list)) and content[key] and random.random() < 0.75:
        return spoil(content[key], random, junk)
    content[key] = junk
    return None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("coco", COCO_FILE),
        ("labelme", "train/x.json"),
        ("yolo", YOLO_FILE),
        ("yolo", "data.yaml"),
        ("voc", "labelmap.txt"),
    ],
)
@settings(max_examples=120)
@given(seeds, JUNK)
def test_a_spoilt_file_gives_a_label_or_a_file_error(tmp_path, kind, name, seed, junk):
    random, root = np.random.default_rng(seed), tmp_path / "set"
    shutil.rmtree(root, ignore_errors=True)
    SAVERS[kind](root, "train", [(1, BOX), (2, np.add(BOX, 9))])
    text = (root / name).read_text()
    if name.endswith(".txt"):
        at = random.integers(len(text))
        write(root / name, text[:at] + json.dumps(junk) + text[at + 2 :])
    else:
        spoil(content := (json.loads if "json" in name else yaml.safe_load)(text), random, junk)
        write(root / name, content)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = label_of(root).shape
    except data.FileError as error:
        found = SIZE if error.path.is_relative_to(root) else error
    assert found == SIZE


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("kind", SAVERS)
def test_text_as_windows_saves_it(tmp_path, kind, encoding):
    SAVERS[kind](tmp_path, "train", [(3, BOX)])
    for path in tmp_path.rglob("*.*"):
        if path.suffix in (".txt", ".json", ".yaml"):
            path.write_text(path.read_text() + "\n\n", encoding, newline="\r\n")
    np.testing.assert_array_equal(label_of(tmp_path), filled([(3, BOX)]))


def test_voc_as_labelme_saves_it(tmp_path):
    picture(tmp_path / "JPEGImages/x.jpg")
    label = filled([(2, BOX)])
    label[0] = 255
    (tmp_path / "SegmentationClass").mkdir()
    indexed = Image.fromarray(label)
    indexed.putpalette([0, 0, 0, 9, 0, 0, 128, 0, 0] + [1, 2, 3] * 253)
    indexed.save(tmp_path / "SegmentationClass/x.png")
    np.testing.assert_array_equal(label_of(tmp_path), label)
    write(tmp_path / "class_names.txt", "\n".join(["_background_", *NAMES]))
    np.testing.assert_array_equal(label_of(tmp_path), label)
    assert data.open_dataset(tmp_path).class_names == ["_background_", *NAMES]


def test_real_exports(real_data):
    voc, labelme = (data.open_dataset(real_data / "exports" / name) for name in ("voc", "labelme"))
    for (_, a), (_, b) in zip(voc, labelme, strict=True):
        first, second = (
            np.array(["", *of.class_names[1:], *"?" * 255])[t["label"].numpy()]
            for of, t in ((voc, a), (labelme, b))
        )
        assert (first != second).mean() < 0.006
    assert len(data.open_dataset(real_data / "exports/coco", "val").class_names) == 11
    assert data.open_dataset(real_data / "exports/yolo", "val").class_names[1:] == ["pothole"]


def test_every_layout_is_a_public_class():
    assert {layout.__name__ for layout in data.LAYOUTS.values()} <= set(data.__all__)


def test_a_string_in_second_place_is_the_split(tmp_path):
    (tmp_path / "annotations").mkdir()
    for split in ("train", "test"):
        data.write_image(torch.zeros(3, 8, 8, dtype=torch.uint8), tmp_path / f"images/{split}.png")
        content = {
            "images": [{"id": 1, "file_name": f"{split}.png"}],
            "categories": [{"id": 1, "name": "thing"}],
            "annotations": [],
        }
        (tmp_path / f"annotations/instances_{split}.json").write_text(json.dumps(content))
    dataset = data.COCO(tmp_path, "test")
    assert [path.name for path in dataset.images] == ["test.png"]
    assert dataset[0][0].shape == (3, 8, 8)
    with pytest.raises(data.FileError, match="train, test"):
        data.COCO(tmp_path, "val")
