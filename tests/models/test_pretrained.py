"""Pretrained encoders, and the fronts before them."""

import json
import socket

import huggingface_hub.constants
import onnxruntime
import pytest
import safetensors
import safetensors.torch
import timm
import torch
import torchvision
from support import ROOT, close

from lmm_torch import data, light, lip, models, segmentation

pytestmark = pytest.mark.filterwarnings("ignore")


def small(*args, **options):
    return models.PretrainedNet("test_resnet", *args, pretrained=False, width=8, **options).eval()


def darker(image, c):
    return lip.to_image(lip.add(lip.from_image(image), c), image.dtype)


@pytest.fixture
def offline(monkeypatch, tmp_path):
    """A machine that has no network and has never downloaded any weights."""

    def refuse(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    # The hub's client would otherwise reuse an open connection, or wait and try again.
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    # Before version 1, the client asks whether it is offline only when it opens a session.
    reset_sessions = getattr(huggingface_hub.utils, "reset_sessions", lambda: None)
    reset_sessions()
    yield
    reset_sessions()


@pytest.mark.parametrize("channels", [1, 3, 5])
@pytest.mark.parametrize("front", ["frozen", "learnable"])
def test_exposure_does_not_reach_the_logits(channels, front):
    net, image = (
        small(4, channels, front).double(),
        0.3 + 0.7 * torch.rand(2, channels, 37, 50).double(),
    )
    c = torch.linspace(60, 200, channels).view(-1, 1, 1)
    close(net(darker(image, c)), net(image), 1e-7)
    assert net(image).std() > 1e-3
    net.train()(image).square().sum().backward()
    learnt = [p for p in net.front.parameters() if p.grad is not None and p.grad.any()]
    assert len(learnt) == (2 if front == "learnable" else 0)
    assert all(p.grad is not None for p in net.parameters() if p.requires_grad)


def test_a_lamp_hardly_moves_the_front():
    night = 0.05 * torch.rand(1, 3, 64, 64) + 0.01
    lit = night.clone()
    lit[..., :6, :6] = 1
    assert (light.InvariantFront()(lit) - light.InvariantFront()(night))[
        ..., 32:
    ].abs().max() < 0.015


@pytest.mark.parametrize(
    "encoder",
    ["mobilenetv3_small_050", "convnext_atto", "test_vit", "swin_tiny_patch4_window7_224"],
)
def test_encoders_of_each_family_take_any_size_and_come_back(encoder, tmp_path, offline):
    net = models.PretrainedNet(encoder, 3, pretrained=False, zoom=1.5, freeze=True).eval()
    image = torch.rand(1, 3, 45, 70)
    models.save(models.Trained(net), tmp_path / "net")
    assert net(image).shape == (1, 3, 45, 70)
    close(models.load(tmp_path / "net").net(image), net(image), 0)


def test_the_weights_are_timms_and_the_first_stage_stays():
    net, theirs = models.PretrainedNet().train(), timm.create_model("resnet18", pretrained=True)
    close(net.encoder.layer3[1].conv2.weight, theirs.layer3[1].conv2.weight, 0)
    learnt = {name.split(".")[0] for name, p in net.encoder.named_parameters() if p.requires_grad}
    assert learnt == {"layer2", "layer3"}
    assert (net.encoder.layer3[0].bn1.training, net.decoder.head[2].training) == (False, True)


@pytest.mark.slow
def test_it_exports_to_onnx(tmp_path):
    net, image = small(3), torch.rand(1, 3, 45, 70)
    torch.onnx.export(net, (image,), tmp_path / "net.onnx", dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "net.onnx")
    (found,) = session.run(None, {session.get_inputs()[0].name: image.numpy()})
    close(torch.from_numpy(found), net(image).detach(), 1e-4)


def test_tiles_give_the_untiled_result():
    net, image = small(3), torch.rand(3, 40, 1300) * torch.linspace(0.05, 1, 1300)
    whole, tiled = (segmentation.Segmenter(net, tile=n)(image).score for n in (None, 300))
    close(tiled, whole, 1e-5)


def test_failures_say_the_way_out(offline, tmp_path):
    with pytest.raises(ValueError, match=r"no network.*--config general") as failure:
        models.PretrainedNet()
    assert str(failure.value.__cause__)[:80] in str(failure.value)
    with pytest.raises(ValueError, match="did you mean resnet18"):
        models.PretrainedNet("resnet-18")
    source = timm.create_model("test_resnet")
    safetensors.torch.save_file(source.state_dict(), tmp_path / "w.safetensors")
    net = models.PretrainedNet("test_resnet", pretrained=str(tmp_path / "w.safetensors"))
    close(net.encoder.layer1[0].conv1.weight, source.layer1[0].conv1.weight, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"encoder": "hf-hub:timm/resnet18.a1_in1k"}, "no built-in encoder"),
        ({"encoder": "local-dir:."}, "no built-in encoder"),
        ({"encoder": "vit_giant_patch14_224"}, "larger net"),
        ({"front": {"architecture": "os.system", "arguments": {}}}, "unknown"),
        ({"pretrained": True}, None),
    ],
)
def test_a_file_never_downloads_or_imports(tmp_path, offline, change, message):
    models.save(models.Trained(small(front=light.InvariantFront(local=0.5))), tmp_path / "net")
    with safetensors.safe_open(tmp_path / "net", "pt") as file:
        metadata = file.metadata()
    config = json.loads(metadata["config"])
    config["arguments"] |= change
    tensors = safetensors.torch.load_file(tmp_path / "net")
    safetensors.torch.save_file(
        tensors, tmp_path / "other", metadata | {"config": json.dumps(config)}
    )
    if message is None:
        assert models.load(tmp_path / "other").net.front.tone[0] == 0.5
    else:
        with pytest.raises(data.FileError, match=message):
            models.load(tmp_path / "other")


@pytest.mark.slow
def test_the_recipe_learns_by_the_clock_and_fine_tunes(run, shapes, tmp_path, request):
    def fit(out, *more, config=ROOT / "configs/pretrained.yaml"):
        words = ("--config", config, "--data.root", shapes, "--data.patch_size", 32, *more)
        return run(
            "fit", *words, "--trainer.precision=32", "--trainer.default_root_dir", tmp_path / out
        )

    assert fit("run", "--trainer.max_steps", 60)[0] == 0
    request.getfixturevalue("offline")
    model = tmp_path / "run/model.safetensors"
    assert json.loads(run("evaluate", shapes, "--model", model, "--json")[1])["miou"] > 0.75
    timed = ("--finetune", model, "--trainer.max_time", "00:00:00:02")
    assert (
        fit("again", *timed, "--trainer.max_steps=-1", config=tmp_path / "run/config.yaml")[0] == 0
    )
    (state,) = torch.load(tmp_path / "again/last.ckpt")["optimizer_states"]
    assert state["param_groups"][0]["lr"] < 0.0004


def users_model(kind):
    if kind == "smp":
        import segmentation_models_pytorch as smp

        return smp.Unet("tu-test_resnet", encoder_weights=None, classes=3)
    if kind == "torchvision":
        return torchvision.models.segmentation.lraspp_mobilenet_v3_large(weights_backbone=None)
    import transformers

    config = transformers.SegformerConfig(num_labels=3, depths=[1] * 4)
    return transformers.SegformerForSemanticSegmentation(config)


@pytest.mark.parametrize("kind", ["smp", "torchvision", "transformers"])
def test_with_front_starts_as_the_model_in_good_light_and_cancels_the_dark(kind):
    model, images = users_model(kind).eval(), 0.2 + 0.5 * torch.rand(3, 3, 64, 64)
    robust = models.WithFront(model, [(image, 0) for image in images], normalize="imagenet")
    normalize = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    own, ours = (
        segmentation.Segmenter(net, False)(images)
        for net in (torch.nn.Sequential(normalize, model), robust)
    )
    close(ours.score, own.score, 1e-6)
    close(robust.relit(darker(images, 230)), robust.relit(darker(images, 128)), 1e-4)
    close(robust.relit(darker(images, 230)), images, 0.01)
    robust.train()(images).sum().backward()
    assert next(model.parameters()).grad.any()


def test_with_front_needs_its_calibration():
    model, images = torch.nn.Conv2d(3, 2, 1), torch.rand(2, 3, 8, 8)
    blank = models.WithFront(model, normalize=None)
    with pytest.raises(ValueError, match="well_lit"):
        blank(images)
    blank.load_state_dict(models.WithFront(model, images, normalize=None).state_dict())
    close(blank(images), model(images), 0)


class TwoLevels(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second = torch.nn.Conv2d(3, 4, 2, 2), torch.nn.Conv2d(4, 6, 4, 4)

    def forward(self, x):
        fine = self.first(x)
        return [fine, self.second(fine)]


class Coarsest(torch.nn.Conv2d):
    def __init__(self, channels, width, classes):
        super().__init__(channels[-1], classes, 1)

    def forward(self, features):
        return super().forward(features[-1])


def test_the_encoder_and_the_decoder_can_be_swapped(tmp_path):
    net = models.PretrainedNet(TwoLevels(), 5, front=None, decoder=Coarsest)
    image = torch.rand(2, 3, 16, 24)
    coarse = net.decoder(net.encoder((image - 0.5) / 0.5))
    close(net(image), torch.nn.functional.interpolate(coarse, (16, 24), mode="bilinear"), 1e-5)
    assert net.multiple == 8
    assert all(weight.requires_grad for weight in net.parameters())
    net = small(5, decoder=Coarsest)
    models.save(models.Trained(net), tmp_path / "net")
    close(models.load(tmp_path / "net", small(5, decoder=Coarsest)).net(image), net(image), 0)


@pytest.mark.parametrize(
    ("source", "encoder", "message"),
    [
        ("resnet18", "resnet10t", "resnet10t"),
        ("resnet34", "resnet18", "too many, such as layer1.2"),
        ("test_vit", "resnet18", "lacks .* conv1.weight"),
    ],
)
def test_the_weights_of_another_encoder_are_refused(tmp_path, source, encoder, message):
    safetensors.torch.save_file(timm.create_model(source).state_dict(), tmp_path / "w.safetensors")
    with pytest.raises(data.FileError, match=message):
        models.PretrainedNet(encoder, pretrained=str(tmp_path / "w.safetensors"))


@pytest.mark.parametrize("encoder", ["mobilenetv3_small_050", "convnext_atto", "test_vit"])
def test_an_encoders_own_weights_load_whatever_its_head(tmp_path, encoder):
    source = timm.create_model(encoder, num_classes=7)
    safetensors.torch.save_file(source.state_dict(), tmp_path / "w.safetensors")
    net = models.PretrainedNet(encoder, pretrained=str(tmp_path / "w.safetensors"))
    ours, theirs = (next(p for p in m.parameters() if p.dim() == 4) for m in (net.encoder, source))
    close(ours, theirs, 0)


def test_hrnet_takes_any_size():
    net = models.PretrainedNet("hrnet_w18_small", pretrained=False).eval()
    assert net(torch.rand(1, 3, 36, 48)).shape == (1, 1, 36, 48)


@pytest.mark.parametrize(("classes", "kind"), [(1, light.ContrastFront), (4, light.InvariantFront)])
def test_the_front_follows_the_classes_and_is_stored(classes, kind, tmp_path):
    net = small(classes, front="auto")
    models.save(models.Trained(net), tmp_path / "model.safetensors")
    loaded = models.load(tmp_path / "model.safetensors").net
    image = torch.rand(1, 3, 37, 50)
    assert type(loaded.front) is kind
    close(loaded(image), net(image), 1e-6)


@pytest.mark.parametrize("licence", ["cc-by-nc-4.0", "seer-license", "unknown", "other"])
def test_a_restricted_licence_is_said_and_stored(licence, tmp_path, monkeypatch):
    source = timm.create_model("test_resnet")
    safetensors.torch.save_file(source.state_dict(), tmp_path / "w.safetensors")
    listed = timm.models._registry._model_pretrained_cfgs["test_resnet"]
    monkeypatch.setattr(listed, "license", licence)
    with pytest.warns(UserWarning, match=licence):
        net = models.PretrainedNet("test_resnet", pretrained=str(tmp_path / "w.safetensors"))
    models.save(models.Trained(net), tmp_path / "model.safetensors")
    monkeypatch.undo()
    with pytest.warns(UserWarning, match=licence):
        assert models.load(tmp_path / "model.safetensors").net.config["licence"] == licence
    assert small().config["licence"] is None
