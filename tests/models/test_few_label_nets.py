"""The nets of the recipes fine and morphological."""

import pytest
import torch
from scipy import ndimage
from support import ROOT, close

from lmm_torch import data, lip, models, nn, plot, segmentation, training
from lmm_torch.light._estimators import median_contrast
from lmm_torch.models._morphological_unet import MorphologicalUNet

pytestmark = pytest.mark.filterwarnings("ignore", "error::lmm_torch.MorphologyWarning")
NETS = {
    "morphological": models.OrientedNet,
    "fine": lambda **more: models.FineNet("test_resnet", pretrained=False, **more),
}
every = pytest.mark.parametrize("build", [*NETS.values(), MorphologicalUNet])
morphological = pytest.mark.parametrize("build", [models.OrientedNet, MorphologicalUNet])


def stirred(net):
    """With every weight away from its start, as after training."""
    with torch.no_grad():
        for weight in net.parameters():
            weight += 0.1 * torch.randn_like(weight)
    return net.eval()


@pytest.mark.parametrize("classes", [1, 5])
@pytest.mark.parametrize("c", [100, 230])
@morphological
def test_exposure_does_not_change_a_morphological_net(build, classes, c):
    net = stirred(build(classes=classes)).double()
    image = 0.2 + 0.8 * torch.rand(1, 3, 30, 41).double()
    darker = lip.to_image(lip.add(lip.from_image(image), c * 0.8), image.dtype)
    close(net(darker), net(image), 1e-6)
    assert net(image).std() > 0.01


@pytest.mark.parametrize("width", [None, 3, 9, 50])
def test_the_oriented_net_turns_with_the_picture(width):
    net, image = stirred(models.OrientedNet(object_width=width)), torch.rand(1, 3, 64, 96)
    close(net(image.rot90(1, (2, 3))), net(image).rot90(1, (2, 3)), 1e-3)


def test_a_blank_frame_leaves_the_usual_contrast_alone():
    cells = (torch.randn(1, 1, 30, 30) - 3).exp()
    framed = torch.nn.functional.pad(cells, (30,) * 4)
    close(median_contrast(framed), cells.median().view(1, 1, 1, 1), 3e-3)


def test_only_morphology_looks_at_a_neighbour_and_every_probe_learns():
    net = models.OrientedNet(classes=30)
    assert sum(weight.numel() for weight in net.parameters()) <= 10_000
    kinds = (torch.nn.Conv2d, torch.nn.Conv3d)
    assert {max(m.kernel_size) for m in net.modules() if isinstance(m, kinds)} == {1}
    net(torch.rand(2, 3, 32, 32)).square().sum().backward()
    layers = [m for m in net.modules() if isinstance(m, nn.Morphology)]
    assert all(layer.weight.grad.abs().sum() > 0 for layer in layers)
    assert len([ax for ax in plot.net(net).axes if ax.get_title()]) == len(layers)


@every
@pytest.mark.parametrize(("channels", "classes", "width"), [(1, 1, 3), (4, 3, 30)])
def test_any_picture_and_a_model_file(build, channels, classes, width, tmp_path):
    net = build(in_channels=channels, classes=classes)
    net.adapt_to(width)
    net = stirred(net)
    models.save(models.Trained(net), tmp_path / "net.safetensors")
    loaded = models.load(tmp_path / "net.safetensors").net
    for image in (torch.rand(1, channels, 37, 50), torch.zeros(1, channels, 1, 2)):
        assert net(image).shape == (1, classes, *image.shape[2:])
        assert net(image).isfinite().all()
        close(loaded(image), net(image), 1e-5)


@every
@pytest.mark.parametrize("width", [3, 25])
def test_tiles_give_the_whole(build, width):
    net = build(object_width=width).eval()
    image = torch.rand(3, 20, 900) * torch.linspace(0.05, 1, 900)
    whole, tiled = (segmentation.Segmenter(net, False, tile=n)(image).score for n in (None, 200))
    close(tiled, whole, 1e-4)


@pytest.mark.parametrize("scribbles", [False, True])
@pytest.mark.parametrize(("tone", "width"), [(0.3, 3), (0.9, 3), (0.3, 11), (0.9, 11)])
def test_the_objects_tone_and_width_are_found(tone, width, scribbles):
    columns = torch.arange(200).expand(120, 200) % 50
    label = ((columns - 25).abs() <= width // 2).long()
    image = torch.where(label > 0, tone, 0.6)[None] + 0.02 * torch.rand(1, 120, 200)
    if scribbles:
        label[columns % 25 != 0] = 255
    patches = training.SegmentationData(train=[(image, label)], ignore=255)
    patches.setup("fit")
    assert patches.measure_objects()[:2] == (tone < 0.6, pytest.approx(width, rel=0.2, abs=1))


@pytest.mark.parametrize("recipe", NETS)
def test_the_recipe_goes_from_one_picture_to_a_table(recipe, run, tmp_path):
    ((image, target),) = data.SyntheticVessels(1, 100)
    data.write_image(image, tmp_path / "set/images/a.png")
    data.write_image(target["label"], tmp_path / "set/labels/a.png")
    flags = [f"--data.root={tmp_path}/set", f"--trainer.default_root_dir={tmp_path}/run"]
    flags += ["--trainer.max_steps=2", "--data.patch_size=32", "--trainer.precision=32"]
    if recipe == "fine":
        flags.append("--model.net.init_args.pretrained=false")
    status, out, _ = run("fit", f"--config={ROOT}/configs/{recipe}.yaml", *flags)
    assert (status, "Objects:    dark" in out) == (0, True)
    model = tmp_path / "run/model.safetensors"
    net = models.load(model).net
    assert net.config["object_width"] > 0
    words = ("--model", model, "--measure", "--out", tmp_path / "out")
    assert run("segment", tmp_path / "set/images", *words)[0] == 0
    assert (tmp_path / "out/measurements.csv").is_file()


def discs(step):
    rows, columns = torch.meshgrid(torch.arange(192), torch.arange(192), indexing="ij")
    label = torch.hypot(rows % step - (step - 1) / 2, columns % step - (step - 1) / 2) < 6
    return (torch.where(label, 60, 180) + 3 * torch.randn(1, 192, 192)).byte(), label


def test_discs_are_as_wide_as_their_diameter():
    patches = training.SegmentationData(train=[discs(24)])
    patches.setup("fit")
    assert patches.measure_objects().width == pytest.approx(12, abs=1.5)
    assert "bright" not in patches.summary()


@pytest.mark.slow
def test_objects_further_apart_than_in_training_are_all_found(run, tmp_path):
    image, label = discs(24)
    data.write_image(image, tmp_path / "set/images/a.png")
    data.write_image(label, tmp_path / "set/labels/a.png")
    flags = [f"--data.root={tmp_path}/set", f"--trainer.default_root_dir={tmp_path}/run"]
    assert run("fit", "--config=morphological", "--trainer.max_steps=150", *flags)[0] == 0
    segmenter = segmentation.Segmenter(models.load(tmp_path / "run/model.safetensors"))
    assert ndimage.label(segmenter(discs(64)[0]).mask)[1] == 9
    assert not segmenter((180 + 3 * torch.randn(1, 192, 192)).byte()).mask.any()


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
def test_objects_that_differ_by_colour_alone(classes, run, tmp_path):
    rows, columns = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
    is_disc = torch.hypot(rows % 24 - 11.5, columns % 24 - 11.5) < 6
    kinds = is_disc * (1 + (rows // 24 + columns // 24) % 2)
    colours = torch.tensor([[180, 180, 180], [150, 90, 54], [70, 90, 200]])
    image = (colours[kinds].permute(2, 0, 1) + 3 * torch.randn(3, 96, 96)).byte()
    label = kinds * (kinds < classes)
    data.write_image(image, tmp_path / "set/images/a.png")
    data.write_image(label.byte(), tmp_path / "set/labels/a.png")
    flags = [f"--data.root={tmp_path}/set", f"--trainer.default_root_dir={tmp_path}/run"]
    flags += ["--trainer.max_steps=300", "--data.patch_size=64"]
    assert run("fit", "--config=morphological", *flags)[0] == 0
    segmenter = segmentation.Segmenter(models.load(tmp_path / "run/model.safetensors"))
    found = segmenter(image.roll(24, 1)).mask
    assert (found == label.roll(24, 0))[is_disc].float().mean() > 0.9
