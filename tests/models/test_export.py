"""An exported file gives what ``Segmenter`` does, at sizes that it was not traced for."""

import json
import math

import onnxruntime
import pytest
import torch
from scipy import ndimage
from support import ROOT, close

from lmm_torch import data, models, nn, segmentation, vessels
from lmm_torch.models._morphological_unet import MorphologicalUNet

pytestmark = pytest.mark.filterwarnings("ignore")


def agrees(path, trained, sizes=((33, 47), (64, 64), (5, 9))):
    session = onnxruntime.InferenceSession(path)
    for size in sizes:
        image = torch.rand(1, 3, *size) * torch.linspace(0.1, 1, size[1])
        found = torch.from_numpy(session.run(None, {"image": image.numpy()})[0])
        expected = segmentation.Segmenter(trained, flips=False)(image).score
        close(found.amax(1), expected, 2e-3)
    return session.get_modelmeta().custom_metadata_map


@pytest.mark.slow
@pytest.mark.parametrize("zoom", [0.4, 2])
def test_the_zoom_names_and_threshold_are_inside(zoom, tmp_path):
    classes = data.Classes(names=("road", "Riß"))
    net = torch.nn.Conv2d(3, 2, 1)
    net.takes_any_size = True
    trained = models.Trained(net, 0.3, classes=classes, zoom=zoom)
    models.export(trained, tmp_path / "net.onnx")
    metadata = agrees(tmp_path / "net.onnx", trained)
    assert (json.loads(metadata["class_names"]), metadata["threshold"]) == (["road", "Riß"], "0.3")
    assert str(ROOT).encode() not in (tmp_path / "net.onnx").read_bytes()


def test_what_the_file_cannot_hold_is_said(tmp_path):
    trained = models.Trained(torch.nn.Conv2d(3, 1, 1), framing=vessels.FundusFraming(), bits=12)
    with pytest.warns(UserWarning, match="cannot hold") as caught:
        models.export(trained, tmp_path / "net.onnx")
    said = " ".join(str(each.message) for each in caught)
    assert ("fundus framing" in said, "4095" in said) == (True, True)


@pytest.mark.slow
def test_layers_of_any_geometry(tmp_path):
    holed = torch.rand(2, 3) > 0.3
    holed[1, 1] = True
    classical = {"M": math.inf}
    net = torch.nn.Sequential(
        nn.Dilation(3, 4, (2, 3), support=holed, **classical),
        nn.Erosion(4, 6, 3, stride=2, groups=2, dilation=2, **classical),
        nn.Erosion(6, 3, 2, groups=3, temperature=0.3, padding_mode="replicate", **classical),
    )
    for layer in net:
        torch.nn.init.normal_(layer.weight)
    assert models.export(models.Trained(net), tmp_path / "net.onnx") < 1e-5


class Unfaithful(torch.nn.Conv2d):
    def forward(self, image):
        return super().forward(image) + torch.compiler.is_exporting()


def test_a_graph_that_differs_is_not_written(tmp_path):
    with pytest.raises(ValueError, match="differs from torch"):
        models.export(models.Trained(Unfaithful(3, 1, 1)), tmp_path / "net.onnx")
    assert not list(tmp_path.iterdir())


def test_the_model_is_not_replaced(run, tmp_path):
    model = tmp_path / "model.safetensors"
    models.save(models.Trained(models.UNet(3)), model)
    assert "is an input" in run("export", model, "--out", model)[2][0]
    assert "a folder" in run("export", model, "--out", tmp_path)[2][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: models.FineNet("test_resnet", pretrained=False, object_width=3),
        lambda: models.OrientedNet(channels=(4, 4), object_width=6),
        lambda: MorphologicalUNet(channels=(4, 4)),
        lambda: models.PretrainedNet("test_resnet", 3, pretrained=False, zoom=2, stride=32),
        lambda: models.SegmentationNet(classes=3, widths=(4, 4), regional=True),
    ],
    ids=["fine", "morphological", "morphological U-Net", "pretrained", "general"],
)
def test_each_recipes_net(build, run, tmp_path):
    trained = models.Trained(build().eval())
    models.save(trained, tmp_path / "model.safetensors")
    assert run("export", tmp_path / "model.safetensors", "--out", tmp_path / "net.onnx")[0] == 0
    assert agrees(tmp_path / "net.onnx", trained)["threshold"] == "0.5"


@pytest.mark.parametrize("zoom", [0.5, pytest.param(0.37, marks=pytest.mark.slow)])
def test_several_classes_with_a_zoom_give_the_same_mask(zoom, tmp_path):
    net = torch.nn.Conv2d(3, 3, 1)
    net.takes_any_size = True
    net.config = "no dict"
    torch.nn.init.normal_(net.weight, std=9)
    trained = models.Trained(net, zoom=zoom)
    models.export(trained, tmp_path / "net.onnx")
    image = torch.rand(1, 3, 67, 90)
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    found = torch.from_numpy(session.run(None, {"image": image.numpy()})[0])
    assert torch.equal(found.argmax(1), segmentation.Segmenter(trained, flips=False)(image).mask)
    close(found.sum(1), torch.ones(1, 67, 90), 1e-5)


@pytest.mark.slow
def test_a_fundus_model_gives_the_mask_of_a_picture_that_is_framed_as_it_says(tmp_path):
    ((image, target),) = data.SyntheticVessels(1, 200)
    region = target["fov"].data
    framing = vessels.FundusFraming(2 * vessels.fit_circle(region).radius)
    trained = models.Trained(models.shipped("fundus").net, framing=framing)
    models.export(trained, tmp_path / "net.onnx")
    (box,) = ndimage.find_objects(region.byte().numpy())
    nearest = ndimage.distance_transform_edt(~region[box], return_indices=True)[1]
    framed = image.data[(..., *box)][:, nearest[0], nearest[1]] / 255
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    found = torch.from_numpy(session.run(None, {"image": framed[None].numpy()})[0])[0, 0]
    expected = segmentation.Segmenter(trained, flips=False)(image, region).score
    close(found * region[box], expected[box], 2e-3)
