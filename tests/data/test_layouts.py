"""Folders as people lay them out."""

import shutil

import pytest
import torch

from lmm_torch import data

LAYOUTS = {
    "labels": ("images/x.png", "labels/x.png"),
    "only masks": ("images/x.png", "masks/x_mask.png"),
    "splits": ("Train/images/x.png", "Train/masks/x.png"),
    "annot": ("train/x.png", "trainannot/x.png"),
    "splits within": ("images/train/x.png", "labels/train/x.png"),
    "beside": ("x.jpg", "x.png"),
    "beside, as a mask": ("x.jpg", "x_mask.png"),
    "beside, both PNG": ("x.png", "x_mask.png"),
    "nnU-Net": ("imagesTr/x_0000.png", "labelsTr/x.png"),
    "MMSegmentation": ("img_dir/train/x.png", "ann_dir/train/x.png"),
    "Cityscapes": (
        "leftImg8bit/train/ulm/ulm_1_2_leftImg8bit.png",
        "gtFine/train/ulm/ulm_1_2_gtFine_labelIds.png",
    ),
    "FIVES": ("train/Original/1_A.png", "train/Ground truth/1_A.png"),
    "named like STARE": ("images/im0001.png", "masks/im0001.png"),
    "beside, further down": ("cracks/imgs/x.jpg", "cracks/imgs/x.png"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, layout):
    label = torch.randint(3, (8, 9), dtype=torch.uint8)
    for name, picture in zip(
        LAYOUTS[layout], (torch.full((3, 8, 9), 99).byte(), label), strict=True
    ):
        data.write_image(picture, tmp_path / name)
    ((image, target),) = data.open_dataset(tmp_path, "train")
    assert image.unique().tolist() == [99]
    assert torch.equal(target["label"], label.long())
    assert target["fov"].all()


def test_named_folders_and_splits(shapes):
    assert data.find_splits(shapes) == {"train": shapes / "train", "val": shapes / "val"}
    assert len(data.open_dataset(shapes, "val")) == 2
    assert len(data.PlainFolder(shapes / "train/images", labels=shapes / "train/labels")) == 6
    with pytest.raises(data.FileError, match="no test split"):
        data.open_dataset(shapes)


def test_labels_copied_to_masks_are_refused(folder):
    shutil.copytree(folder / "labels", folder / "masks", dirs_exist_ok=True)
    with pytest.raises(data.FileError, match="equal folders"):
        data.open_dataset(folder)


def test_drives_masks_are_never_its_labels(folder, tmp_path):
    for source, target in (("images", "images/01_test.png"), ("masks", "mask/01_test_mask.png")):
        data.write_image(data.read_image(folder / source / "a.png"), tmp_path / "D/test" / target)
    with pytest.raises(data.FileError, match="1st_manual"):
        data.open_dataset(tmp_path / "D")


def test_a_layout_can_be_named(folder):
    shutil.copytree(folder / "labels", folder / "manual1")
    assert type(data.open_dataset(folder)) is data.PlainFolder
    assert type(data.open_dataset(folder, layout="hrf")) is data.HRF
    with pytest.raises(ValueError, match="layout must be one of"):
        data.open_dataset(folder, layout="pascal")


def test_nnunets_bands_and_names(tmp_path):
    bands = torch.randint(256, (2, 8, 9), dtype=torch.uint8)
    for number, band in enumerate(bands):
        data.write_image(band, tmp_path / f"imagesTr/x_000{number}.png")
    data.write_image(torch.randint(3, (8, 9), dtype=torch.uint8), tmp_path / "labelsTr/x.png")
    (tmp_path / "dataset.json").write_text('{"labels": {"background": 0, "b": 2, "a": 1}}')
    dataset = data.open_dataset(tmp_path)
    assert torch.equal(dataset[0][0], bands)
    assert dataset.class_names == ["background", "a", "b"]


def test_splits_number_their_classes_alike(tmp_path):
    for split, values in (("train", [0, 40, 90]), ("val", [0, 90, 90])):
        data.write_image(torch.zeros(1, 3).byte(), tmp_path / split / "images/x.png")
        data.write_image(torch.tensor([values]).byte(), tmp_path / split / "labels/x.png")
    for dataset in (data.open_dataset(tmp_path, "val"), data.open_dataset(tmp_path / "val")):
        assert (dataset.read(0, False)[1].tolist(), dataset.class_names) == ([[0, 2, 2]], None)


def test_a_picture_without_a_label_can_be_skipped(folder):
    (folder / "labels/b.png").unlink()
    with pytest.raises(data.FileError, match=r"--data\.skip_unlabelled true"):
        data.open_dataset(folder)[1]
    with pytest.warns(UserWarning, match=r"b\.png"):
        assert [p.stem for p in data.open_dataset(folder, skip_unlabelled=True).images] == [
            "a",
            "c",
        ]


@pytest.mark.parametrize("names", [["task-1-annotation-1-by-1-tag-Car-0"], ["x_car", "x_bus"]])
def test_brushes_get_the_way_to_convert_them(tmp_path, names):
    for path in ("images/x", *(f"masks/{name}" for name in names)):
        data.write_image(torch.eye(4).bool(), tmp_path / f"{path}.png")
    with pytest.raises(data.FileError, match="labels/<class name>/"):
        data.open_dataset(tmp_path).read(0, False)


def test_a_link_that_leaves_the_set_is_reported(tmp_path):
    data.write_image(torch.zeros(3, 8, 8, dtype=torch.uint8), tmp_path / "elsewhere.png")
    root = tmp_path / "set"
    root.mkdir()
    (root / "a.png").symlink_to(tmp_path / "elsewhere.png")
    (root / "annotations.json").write_text(
        '{"images": [{"id": 1, "file_name": "a.png"}], "annotations": [],'
        ' "categories": [{"id": 1, "name": "thing"}]}'
    )
    with pytest.warns(UserWarning, match="a link leads outside"):
        data.COCO(root)


def with_classes(root, values):
    label = torch.zeros(8, 8, dtype=torch.uint8)
    label[0, : len(values)] = torch.tensor(values)
    data.write_image(label, root / "images/a.png")
    data.write_image(label, root / "labels/a.png")


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("classes.txt", "background\ncrack\n", [255]),
        ("classes.txt", "crack\n", [1]),
        ("Classes.txt", "background\ncrack\npipe\n", [1, 2]),
        ("classes.txt", "# classes\nbackground\ncrack\npipe\n", [1, 2]),
        ("classes.txt", "crack\npipe\n", [1, 2]),
        ("_classes.csv", "Pixel Value, Class,Note\n0, background,\n1, crack,checked\n", [1]),
        ("_classes.csv", ",Pixel Value,Class\n0,1,crack\n1,0,background\n", [1]),
    ],
)
def test_the_names_of_classes_as_people_list_them(name, text, values, tmp_path):
    with_classes(tmp_path, values)
    (tmp_path / name).write_text(text)
    expected = ["background", "crack", "pipe"][: len(values) + 1]
    assert data.open_dataset(tmp_path).class_names == expected


def test_a_quoted_name_and_a_list_that_does_not_fit(tmp_path):
    with_classes(tmp_path, [1, 2, 3])
    (tmp_path / "classes.txt").write_text("background\ncrack\n")
    with pytest.warns(UserWarning, match="do not name"):
        assert data.open_dataset(tmp_path).class_names is None
    (tmp_path / "_classes.csv").write_text('Pixel Value,Class\n0,a\n1,"6"" pipe"\n2,"b, c"\n3,d\n')
    assert data.open_dataset(tmp_path).class_names == ["a", '6" pipe', "b, c", "d"]


def test_volumes_under_a_root_are_named(tmp_path):
    for kind in ("images", "labels"):
        (tmp_path / kind).mkdir()
        (tmp_path / kind / "a.nii.gz").write_bytes(b"0")
    with pytest.raises(data.FileError, match="NIfTI"):
        data.open_dataset(tmp_path)
