"""Datasets that keep their object numbers."""

import json

import pytest
import torch
from torchvision.transforms import v2

from lmm_torch import data

IDS = torch.tensor([[7, 7, 300, 300, 0, 0]]).repeat(4, 1)


@pytest.fixture
def root(tmp_path):
    data.write_image(torch.randint(256, (3, 4, 6)).byte(), tmp_path / "images/a.png")
    return tmp_path


def test_a_label_images_numbers_go_through_the_transforms(root):
    data.write_image(IDS.to(torch.uint16), root / "labels/a.png")
    flip = v2.RandomHorizontalFlip(1)
    _, target = data.PlainFolder(root, flip, instances=True, object_ids=True)[0]
    assert target["objects"].equal(IDS.flip(1))
    assert target["label"].equal(IDS.flip(1) > 0)
    with pytest.raises(data.FileError, match="instances=True"):
        data.PlainFolder(root, classes=[0, 7, 300]).read_objects(0)


def test_drawn_shapes_are_objects_and_a_group_is_one(root):
    shapes = [
        {
            "label": "cell",
            "shape_type": "rectangle",
            "points": [[x, 0], [x + 1, 4]],
            "group_id": group,
        }
        for x, group in [(0, None), (1, None), (2, 5), (4, 5)]
    ]
    (root / "images/a.json").write_text(json.dumps({"shapes": shapes, "imagePath": "a.png"}))
    assert data.LabelMe(root / "images").read_objects(0)[0].tolist() == [1, 2, 3, 0, 3, 0]


@pytest.mark.parametrize("name", ["coco", "yolo", "labelme"])
def test_real_exports_have_an_object_on_every_labelled_pixel(real_data, name):
    root = real_data / "exports" / name
    dataset = data.open_dataset(root, next(iter(data.find_splits(root)), "test"), object_ids=True)
    _, target = dataset[0]
    label, objects = target["label"].long(), target["objects"]
    assert (objects > 0).equal((label > 0) & (label != 255))
    assert all(len(label[objects == n].unique()) == 1 for n in objects.unique()[1:])


def test_voc_numbers_its_objects_in_a_folder_of_their_own(root):
    data.write_image((IDS > 0).byte(), root / "SegmentationClass/a.png")
    with pytest.raises(data.FileError, match=r"(?i)segmentationobject"):
        data.VOC(root).read_objects(0)
    data.write_image((IDS % 9).byte(), root / "SegmentationObject/a.png")
    assert data.VOC(root).read_objects(0).equal(IDS % 9)
