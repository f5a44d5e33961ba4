"""One word for one thing, with the older words as aliases."""

import json

import pytest
import torch
from monai.losses import SoftclDiceLoss
from support import close

from lmm_torch import data, light, probes, segmentation
from lmm_torch import functional as F


def test_dims_is_also_ndim():
    assert probes.disc(1, dims=3).shape == probes.disc(1, ndim=3).shape == (3, 3, 3)
    with pytest.raises(TypeError, match="dims or ndim"):
        probes.disc(1, dims=3, ndim=3)


def test_region_is_also_fov_and_mask():
    image = torch.rand(3, 8, 8)
    region = torch.arange(8).expand(8, 8) < 4
    segmenter = segmentation.Segmenter(torch.nn.Conv2d(3, 1, 1))
    for name in ("region", "fov"):
        assert torch.equal(segmenter(image, **{name: region}).score > 0, region)
    for name in ("region", "mask"):
        assert torch.equal((light.Relight()(image, **{name: region}) != image).any(0), region)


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


def test_the_cldice_function_is_monais_loss():
    probabilities = torch.rand(1, 1, 20, 20)
    target = (torch.rand(1, 1, 20, 20) < 0.4).float()
    close(F.cldice_loss(probabilities, target, 3), SoftclDiceLoss(3)(probabilities, target), 1e-3)
