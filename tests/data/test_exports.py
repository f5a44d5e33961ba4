"""Sets as CVAT, Ultralytics, Roboflow, labelme, nnU-Net, Cityscapes and GIS tools write them."""

import base64
import json

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from lmm_torch import data, models, segmentation, training

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIZE = 20, 40
# The left half.
POLYGON = "0 0 0 0.5 0 0.5 1 0 1"
LEFT = (torch.arange(40) < 20).expand(SIZE).long()
GREY = torch.full((3, *SIZE), 99, dtype=torch.uint8)


def make(root, files):
    """None stands for any picture."""
    for name, content in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            data.write_image(torch.randint(256, (3, *SIZE), dtype=torch.uint8), path)
        elif isinstance(content, torch.Tensor):
            data.write_image(content.byte(), path)
        else:
            path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8")
    return root


def labels_of(root, split="train", **options):
    dataset = data.open_dataset(root, split, **options)
    return [dataset.read(index, False)[1] for index in range(len(dataset))]


def same(found, expected):
    return len(found) == len(expected) and all(map(torch.equal, found, expected))


def stripes(*values):
    return torch.tensor(values)[torch.arange(40) * len(values) // 40].expand(SIZE)


def summary_of(root, **options):
    module = training.SegmentationData(str(root), patch_size=8, framing=None, **options)
    module.setup("fit")
    return module.summary()


@pytest.mark.parametrize("listed", [True, False])
def test_yolo_in_nested_folders(tmp_path, listed):
    files = {"images/train/a/x.jpg": None, "images/train/b/c/d/x.jpg": None}
    files |= {"labels/train/a/x.txt": POLYGON, "labels/train/b/c/d/x.txt": "0 .5 0 1 0 1 1 .5 1"}
    files |= {"data.yaml": "train: images/train\nnames: [a]"} if listed else {"classes.txt": "a"}
    assert same(labels_of(make(tmp_path, files)), [LEFT, 1 - LEFT])


@pytest.mark.parametrize(
    ("folder", "text"),
    [
        ("set/", "path: set\nnames: [a]"),
        ("set/", "path: {root}/set\nnames: [a]"),
        ("", "path: ../datasets/gone\nnames: [a]"),
        ("", "path: C:\\data\nnc: 1"),
        ("", "nc: 1\ntest: ../elsewhere/images"),
        ("", "nc: 1\ntest: /gone/images"),
    ],
)
def test_the_keys_of_data_yaml(tmp_path, folder, text):
    files = {f"{folder}images/t/x.jpg": None, f"{folder}labels/t/x.txt": POLYGON}
    make(tmp_path, files | {"data.yaml": f"train: images/t\n{text.format(root=tmp_path)}"})
    assert same(labels_of(tmp_path), [LEFT])
    assert list(data.find_splits(tmp_path)) == ["train"]


BOMB = "\n".join(f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * 9)}]" for n in range(1, 10))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("train: images\nkpt_shape: [3, 2]", "kpt_shape"),
        ("train: images\nmasks_dir: masks\nlabel_mapping: {7: 0}", "label_mapping"),
        (f"k0: &k0 [x]\n{BOMB}\ntrain: *k9", "aliases"),
        ("train: &me [*me]", "recursive"),
        (f"train: {'x' * 300}", "not the name of a file"),
    ],
    ids=["poses", "mapping", "aliases", "a cycle", "a long name"],
)
def test_data_yaml_is_refused_by_its_cause(tmp_path, text, cause):
    make(tmp_path, {"images/x.jpg": None, "labels/x.txt": POLYGON, "data.yaml": f"nc: 1\n{text}"})
    with pytest.raises(data.FileError, match=cause):
        data.open_dataset(tmp_path, "train")


def test_cvats_yolo(tmp_path):
    files = {"data.yaml": "Train: Train.txt\nValidation: Validation.txt\nnames: {0: a}\npath: ."}
    for subset, text in (("Train", POLYGON), ("Validation", "")):
        files |= {f"images/{subset}/x.png": None, f"labels/{subset}/x.txt": text}
        files[f"{subset}.txt"] = f"data/images/{subset}/x.png"
    make(tmp_path, files)
    assert same(labels_of(tmp_path) + labels_of(tmp_path, "val"), [LEFT, 0 * LEFT])
    assert "Left out:   0 of 4" in summary_of(tmp_path)


@pytest.mark.parametrize("listed", [True, False])
def test_cvats_voc_with_namesakes_and_an_ignored_class(tmp_path, listed):
    colours = torch.tensor([[0, 0, 0], [9, 9, 200], [200, 0, 0]])
    files = {"labelmap.txt": "background:0,0,0::\nignored:9,9,200::\ncat:200,0,0::"}
    for name, label in (("a/x", stripes(0, 1, 2)), ("b/x", stripes(2, 0))):
        files[f"JPEGImages/{name}.png"] = None
        files[f"SegmentationClass/{name}.png"] = colours[label].movedim(2, 0)
    make(tmp_path, files | ({"ImageSets/Segmentation/default.txt": "a/x\nb/x"} if listed else {}))
    assert same(labels_of(tmp_path), [stripes(0, 255, 1), stripes(1, 0)])
    (tmp_path / "SegmentationClass/b/x.png").unlink()
    with pytest.raises(data.FileError, match="missing"):
        labels_of(tmp_path)


def test_nnunet_with_many_organs_and_an_ignored_value(tmp_path):
    names = ["background", *(f"organ {n}" for n in range(1, 14))]
    numbers = {name: number for number, name in enumerate([*names, "ignore"])}
    files = {"imagesTr/x_0000.png": None, "labelsTr/x.png": stripes(*range(15))}
    make(tmp_path, files | {"dataset.json": {"labels": numbers}})
    assert same(labels_of(tmp_path), [stripes(*range(14), 255)])
    assert data.open_dataset(tmp_path).class_names == names
    make(tmp_path, {"dataset.json": {"labels": {"all": [1, 2]}, "regions_class_order": [1]}})
    with pytest.raises(data.FileError, match="regions_class_order"):
        labels_of(tmp_path)


def test_cityscapes_has_the_benchmarks_classes(tmp_path):
    files = {"leftImg8bit/train/ulm/u_leftImg8bit.png": None}
    make(tmp_path, files | {"gtFine/train/ulm/u_gtFine_labelIds.png": stripes(0, 7, 9, 26, 33)})
    with pytest.warns(UserWarning, match="19 classes"):
        assert same(labels_of(tmp_path), [stripes(255, 0, 255, 13, 18)])
    assert same(labels_of(tmp_path, classes=34), [stripes(0, 7, 9, 26, 33)])


def test_cvats_cityscapes(tmp_path):
    files = {"imgsFine/leftImg8bit/default/a_b_leftImg8bit.png": None}
    files["gtFine/default/a_b_gtFine_labelIds.png"] = stripes(0, 2)
    make(tmp_path, files | {"label_colors.txt": "0 0 0 background\n9 9 9 cat\n1 2 3 red fox\n"})
    assert same(labels_of(tmp_path), [stripes(0, 2)])
    assert data.open_dataset(tmp_path).class_names == ["background", "cat", "red fox"]


@pytest.mark.parametrize("written", ["x.png", "..\\gone\\x.png", None])
def test_labelme_with_the_picture_inside(tmp_path, written):
    data.write_image(GREY, tmp_path / "x.png")
    shape = {"label": "a", "points": [[0, 0], [20, 0], [20, 20], [0, 20]]}
    encoded = base64.b64encode((tmp_path / "x.png").read_bytes()).decode()
    make(tmp_path, {"set/x.json": {"shapes": [shape], "imagePath": written, "imageData": encoded}})
    image, label, _ = data.open_dataset(tmp_path / "set").read(0, False)
    assert same([image, label], [GREY, LEFT])


def test_coco_ignores_what_has_no_outline_and_reads_a_last_run_of_0(tmp_path):
    # 400, 400 and 0, at five bits a letter.
    shapes = [{"size": SIZE, "counts": "`<`<0"}, [], [[]]]
    content = {
        "images": [{"id": 1, "file_name": "x.jpg"}],
        "categories": [{"id": 1, "name": "a"}],
        "annotations": [{"image_id": 1, "category_id": 1, "segmentation": s} for s in shapes],
    }
    for entry in content["annotations"]:
        entry["bbox"] = [2, 3, 4.5, 5]
    with pytest.warns(UserWarning, match="2 of its 3 objects"):
        found = labels_of(make(tmp_path, {"x.jpg": None, "annotations.json": content}))
    expected = 1 - LEFT.long()
    expected[3:8, 2:7] = 255
    assert same(found, [expected])


@pytest.mark.parametrize("comma", [", ", ";"])
def test_roboflows_masks_have_their_names(tmp_path, comma):
    table = "Pixel Value, Class\n0, background\n1, cat\n2, dog\n".replace(", ", comma)
    make(tmp_path, {"train/x.jpg": None, "train/x_mask.png": LEFT, "train/_classes.csv": table})
    assert data.open_dataset(tmp_path, "train").class_names == ["background", "cat", "dog"]
    assert same(labels_of(tmp_path), [LEFT])


@pytest.mark.parametrize("folder", ["masks", "drawn"])
def test_ultralytics_masks_have_their_names(tmp_path, folder):
    text = f"train: images/train\nmasks_dir: {folder}\nnames: [sky, road, car]"
    files = {"images/train/a/x.jpg": None, f"{folder}/train/a/x.png": stripes(0, 255, 2)}
    make(tmp_path, files | {"data.yaml": text})
    assert data.open_dataset(tmp_path, "train").class_names == ["sky", "road", "car"]
    assert same(labels_of(tmp_path), [stripes(0, 255, 2)])


def test_escape_codes_are_shown_as_text(tmp_path):
    make(tmp_path, {"images/x.jpg": None, "labels/x.txt": POLYGON})
    make(tmp_path, {"data.yaml": 'names: ["\\e[2Ja\\0"]'})
    assert "\\x1b[2Ja\\x00" in summary_of(tmp_path)


def test_every_file_is_used_or_counted(tmp_path):
    used = ["train/images/a.png", "train/labels/a.png"]
    unused = ["train/images/b.png", "train/labels/c.png", "train/images/deep/d.png"]
    unused += ["test/images/e.png", "test/labels/e.png"]
    make(
        tmp_path, dict.fromkeys(used + unused, LEFT) | {"train/images/f.heic": "", "README.txt": ""}
    )
    with pytest.warns(UserWarning, match="skipped"):
        summary = summary_of(tmp_path, skip_unlabelled=True)
    lines = summary.partition("Left out:")[2].splitlines()
    assert sorted(" ".join(line.split()) for line in lines) == [
        "1 in a format that is not read: f.heic",
        "1 in deep/, which the layout neither lists nor pairs: d.png",
        "1 labels or masks with no picture: c.png",
        "1 pictures with no label: b.png",
        "2 of the test split, which is not read: e.png and 1 more",
        "6 of 8 picture and label files",
    ]


def test_pictures_that_are_taken_as_empty_are_counted(tmp_path):
    files = {"images/a.png": None, "images/b.png": None, "labels/a.txt": POLYGON}
    make(tmp_path, files | {"classes.txt": "a"})
    assert "No objects: 1 pictures" in summary_of(tmp_path, validation_images=0)


@pytest.fixture
def by_tone(tmp_path, monkeypatch):
    """Flags for a model whose three classes, with the values 1 to 3, are ever brighter."""
    net = torch.nn.Conv2d(1, 3, 1)
    weight = torch.tensor([0.0, 30, 60]).view(3, 1, 1, 1)
    net.load_state_dict({"weight": weight, "bias": torch.tensor([0.0, -10, -30])})
    trained = models.Trained(net, classes=data.Classes((1, 2, 3), ignore=(0,)))
    monkeypatch.setattr(models, "load", lambda *_: trained)
    return ["--model=by_tone", f"--out={tmp_path}/out"]


def test_masks_hold_the_labels_values(run, by_tone, tmp_path):
    make(tmp_path, {"x.png": stripes(20, 128, 240)})
    assert run("segment", tmp_path / "x.png", *by_tone)[0] == 0
    assert np.array_equal(Image.open(tmp_path / "out/x_mask.png"), stripes(1, 2, 3))


def test_a_geotiffs_mask_keeps_its_tags(run, by_tone, tmp_path):
    tags = {33550: (0.5, 0.5, 0.0), 33922: (0.0, 0.0, 0.0, 4e5, 5e6, 0.0)}
    extra = [(code, "d", len(value), value, True) for code, value in tags.items()]
    extra += [(34735, "H", 4, (1, 1, 0, 0), True), (34737, "s", 0, "WGS 84|", True)]
    tifffile.imwrite(tmp_path / "x.tif", stripes(20, 240).byte().numpy(), extratags=extra)
    assert run("segment", tmp_path / "x.tif", *by_tone)[0] == 0
    with tifffile.TiffFile(tmp_path / "out/x_mask.tif") as tiff:
        assert np.array_equal(tiff.asarray(), stripes(1, 3))
        assert [tiff.pages[0].tags[tag[0]].value for tag in extra] == [tag[3] for tag in extra]


def write_with_nodata(path, pixels, nodata):
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, pixels, extratags=[(42113, "s", 0, str(nodata), True)])


@pytest.mark.parametrize(
    ("dtype", "bright", "nodata"),
    [("u1", 200, 255), ("u2", 60000, 65535), ("f4", 0.8, -9999), ("f4", 0.8, float("nan"))],
)
def test_nodata_is_neither_segmented_nor_scored(tmp_path, dtype, bright, nodata):
    pixels = np.array([bright / 8, bright, nodata], dtype)[stripes(0, 1, 2)]
    write_with_nodata(tmp_path / "images/x.tif", pixels, nodata)
    make(tmp_path, {"labels/x.png": stripes(0, 1, 1)})
    dataset = data.open_dataset(tmp_path, classes=[0, 1])
    assert torch.equal(dataset.read(0, False)[2], stripes(1, 1, 0).bool())
    assert segmentation.evaluate(lambda image: image > 0.5, dataset)["pixel_accuracy"] == 1


@pytest.mark.parametrize(("dtype", "nodata"), [("u1", 9), ("f4", float("nan"))])
def test_a_labels_nodata_is_ignored(tmp_path, dtype, nodata):
    write_with_nodata(tmp_path / "x.tif", np.array([0, 1, nodata], dtype)[stripes(0, 1, 2)], nodata)
    assert torch.equal(data.read_label(tmp_path / "x.tif"), stripes(0, 1, 255))


@pytest.mark.parametrize(
    "top", ["Export of May\n\nPixel Value, Class", "Pixel Value, Class\n-, text"]
)
def test_lines_above_a_table_of_classes_are_passed_over_unless_one_may_be_a_class(tmp_path, top):
    data.write_image(torch.zeros(3, 4, 4).byte(), tmp_path / "a.jpg")
    data.write_image((torch.arange(4) % 3).expand(4, 4).byte(), tmp_path / "a_mask.png")
    (tmp_path / "_classes.csv").write_text(f"{top}\n0, ground\n1, crack\n2, hole\n")
    assert data.open_dataset(tmp_path).classes.names == ("ground", "crack", "hole")
    (tmp_path / "_classes.csv").write_text("Pixel Value, Class\n#N/A, ground\n1, crack\n2, hole\n")
    with pytest.raises(data.FileError, match="line 2"):
        _ = data.open_dataset(tmp_path).classes
