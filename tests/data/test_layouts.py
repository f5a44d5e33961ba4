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
