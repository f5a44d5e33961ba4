"""The recipe `foundation`: its views, and its runs. The quick tests use a tiny random encoder."""

import contextlib
import signal
import time
from types import SimpleNamespace

import pytest
import tifffile
import torch
from support import close, draw_shapes, python
from torchvision.transforms import v2

from lmm_torch import data, models, segmentation, training
from lmm_torch.training._views import ViewPatches

pytestmark = pytest.mark.filterwarnings("ignore")
TINY = ["--model.net.init_args.encoder=test_vit", "--model.net.init_args.pretrained=false"]
SHORT = ["--data.patch_size=24", "--trainer.precision=32", "--trainer.enable_model_summary=false"]


def words(root, folder, *more):
    flags = [f"--data.root={root}", f"--trainer.default_root_dir={folder}"]
    return ["fit", "--config=foundation", *flags, *SHORT, *more]


class Copier:
    """In place of a net: its features are the first pixel of each cell."""

    cell, window, in_channels = 4, 32, 3
    encoder = torch.nn.Conv2d(3, 3, 1)

    def __init__(self):
        self.calls = 0

    def encode(self, image):
        self.calls += 1
        return image[..., ::4, ::4]


def views_of(root, memory=2**30, transform=None, **options):
    patches = training.SegmentationData(
        str(root), patch_size=16, transform=transform or v2.Identity(), **options
    )
    patches.setup("fit")
    plugin = SimpleNamespace(forward_context=contextlib.nullcontext)
    trainer = SimpleNamespace(precision_plugin=plugin, progress_bar_metrics={})
    return ViewPatches(patches.train_dataloader().dataset, Copier(), trainer, memory)


@pytest.mark.parametrize("transform", [None, v2.RandomCrop((27, 9)), v2.Resize((50, 41))])
def test_a_patch_comes_with_its_own_part_of_the_features(shapes, transform):
    views = views_of(shapes, transform=transform)
    for number in range(40):
        example, features = views[number]
        assert example.image.shape == (3, 16, 16)
        is_kept = features.flatten(1).any(1)
        close(0.7 * features[is_kept], example.image[is_kept, ::4, ::4], 1e-5)


def test_each_view_is_encoded_once_and_they_grow_slower_than_the_run(shapes):
    views = views_of(shapes)
    for number in range(400):
        views[number]
    assert 20 < views.net.calls == len(views.kept) < 80


def test_views_stay_within_their_memory_and_are_still_encoded_once(shapes):
    views = views_of(shapes, memory=150_000)
    seen = set()
    for number in range(200):
        views[number]
        held = [t for view in views.kept.values() for t in (*view.example.tensors, view.features)]
        assert sum(tensor.nbytes for tensor in held) <= 150_000
        seen |= set(views.kept)
    assert views.net.calls == len(seen) > len(views.kept) > 1


def test_a_patch_depends_on_its_number_alone(shapes):
    light = data.transforms.RandomTone(1.0)
    fresh, used = (views_of(shapes, transform=light) for _ in range(2))
    for number in range(30):
        used[number]
    first, second = fresh[30], used[30]
    assert torch.equal(first.example.image, second.example.image)
    assert torch.equal(first.features, second.features)


def test_pictures_give_way_to_views(shapes):
    patches = training.SegmentationData(str(shapes), patch_size=16, memory=30_000 / 2**30)
    patches.setup("fit")
    assert patches._training.bytes_held > 15_000
    assert 15_000 <= patches._memory_for_views() <= 30_000 - patches._training.bytes_held


def test_scenes_are_upright_and_a_resumed_run_ends_where_a_whole_one_does(
    run, shapes, tmp_path, monkeypatch
):
    length = [*TINY, "--trainer.max_steps=4", "--trainer.max_time=null"]
    status, out, _ = run(*words(shapes, tmp_path / "whole", *length))
    assert status == 0
    assert "never turned over" in out
    assert "views=" in out
    with monkeypatch.context() as patch:

        def stop(_, trainer, *__):
            if trainer.global_step == 2:
                signal.raise_signal(signal.SIGINT)

        patch.setattr("lmm_torch.training._callbacks.StopOnNaN.on_train_batch_end", stop)
        assert run(*words(shapes, tmp_path / "parts", *length))[0] == 130
    assert torch.load(tmp_path / "parts/last.ckpt")["global_step"] == 2
    assert run(*words(shapes, tmp_path / "parts", *length, "--ckpt_path=last"))[0] == 0
    whole, parts = (torch.load(tmp_path / name / "last.ckpt") for name in ("whole", "parts"))
    for name, value in whole["state_dict"].items():
        close(parts["state_dict"][name], value, 1e-5)
    trained = models.load(tmp_path / "whole/model.safetensors")
    assert (trained.settings.upright, trained.net.cell) == (True, 4)


@pytest.mark.parametrize("bands", [1, 5])
def test_one_scribbled_picture_of_16_bits(run, tmp_path, bands):
    image = 2000 + 100 * torch.rand(40, 44, bands)
    image[18:22] /= 3
    label = torch.full((40, 44), 255, dtype=torch.uint8)
    label[20, 5:40], label[5, 5:40] = 1, 0
    data.write_image(label, tmp_path / "set/labels/a.png")
    (tmp_path / "set/images").mkdir()
    pixels = image.numpy().astype("uint16").squeeze()
    layout = {"planarconfig": "contig", "photometric": "minisblack"} if bands > 1 else {}
    tifffile.imwrite(tmp_path / "set/images/a.tif", pixels, **layout)
    more = [*TINY, "--trainer.max_steps=2", "--data.ignore=255"]
    status, out, _ = run(*words(tmp_path / "set", tmp_path / "run", *more))
    assert status == 0
    assert "Scribbles:" in out
    model = tmp_path / "run/model.safetensors"
    assert models.load(model).net.in_channels == max(bands, 3)
    assert run("segment", tmp_path / "set/images", "--model", model, "--out", tmp_path)[0] == 0


def test_a_model_of_two_classes_is_fine_tuned_to_three(run, folder, shapes, tmp_path):
    more = [*TINY, "--trainer.max_steps=1", "--trainer.limit_val_batches=1"]
    assert run(*words(folder, tmp_path / "two", *more))[0] == 0
    start = f"--finetune={tmp_path}/two/model.safetensors"
    assert run(*words(shapes, tmp_path / "three", *more, start))[0] == 0
    two, three = (models.load(tmp_path / n / "model.safetensors").net for n in ("two", "three"))
    assert three.classes == 3
    for before, after in zip(two.encoder.parameters(), three.encoder.parameters(), strict=True):
        assert torch.equal(before, after)


def test_the_clock_counts_the_encoder(run, shapes, tmp_path, monkeypatch):
    encode = models.FoundationNet.encode
    monkeypatch.setattr(models.FoundationNet, "encode", lambda *a: time.sleep(0.3) or encode(*a))
    assert run(*words(shapes, tmp_path / "run", *TINY, "--trainer.max_time=0.25"))[0] == 0
    assert torch.load(tmp_path / "run/last.ckpt")["global_step"] == 1


def test_with_no_network_it_names_the_recipe_that_needs_none(run, shapes, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr("timm.models._builder.load_pretrained", fail)
    status, _, (line,) = run(*words(shapes, tmp_path / "run"))
    assert status == 1
    assert "--config morphological" in line


@pytest.mark.slow
def test_two_processes_learn(shapes, tmp_path):
    ddp = ["--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.accelerator=cpu"]
    command = words(shapes, tmp_path / "run", *TINY, *ddp, "--trainer.max_steps=150")
    python("-m", "lmm_torch", *command, GLOO_SOCKET_IFNAME="lo", MASTER_ADDR="127.0.0.1")
    segmenter = segmentation.Segmenter(models.load(tmp_path / "run/model.safetensors"))
    assert segmentation.evaluate(segmenter, data.open_dataset(shapes / "val"))["miou"] > 0.6


@pytest.mark.slow
def test_the_real_encoder_learns_and_gives_the_same_mask_in_a_tenth_of_the_light(run, tmp_path):
    draw_shapes(tmp_path / "set/train", 6)
    draw_shapes(tmp_path / "set/val", 3)
    assert run(*words(tmp_path / "set", tmp_path / "run", "--trainer.max_steps=150"))[0] == 0
    trained = models.load(tmp_path / "run/model.safetensors")
    assert trained.net.config["licence"] == "apache-2.0"
    segmenter = segmentation.Segmenter(trained)
    pictures = data.open_dataset(tmp_path / "set/val")
    assert segmentation.evaluate(segmenter, pictures)["miou"] > 0.8
    for image, _ in pictures:
        bright = segmenter(image).mask
        dark = segmenter((image / 10).round().byte()).mask
        assert (bright != dark).sum() < 0.05 * bright.count_nonzero()
