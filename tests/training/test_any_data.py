"""``fit`` on pictures that are no fundus, and with users' own nets."""

import json
import shutil

import lightning
import PIL.Image
import pytest
import torch
from support import ROOT, close

from lmm_torch import data, models, training
from lmm_torch.training._loss import Target, loss_of

pytestmark = pytest.mark.filterwarnings("ignore")
SMALL = ("--data.patch_size", 32, "--data.batch_size", 2, "--trainer.precision", 32)
NARROW = ("--model.net.init_args.widths=[8,8]", "--model.net.init_args.radius=2")
OWN_NET = """
import torch

class Coarse(torch.nn.Module):
    def __init__(self, num_classes: int = 1):
        super().__init__()
        self.down = torch.nn.Conv2d(3, 4, 32, 32)
        self.up = torch.nn.ConvTranspose2d(4, 3, 32, 32)
        self.head = torch.nn.Conv2d(3, num_classes, 1)

    def forward(self, x):
        return self.head(x + self.up(self.down(x)))
"""


@pytest.fixture
def fit(run, tmp_path):
    def call(root, *more, steps=2, config="general", out="run"):
        where = ("--data.root", root) if root else ()
        words = ("--config", ROOT / f"configs/{config}.yaml", *where, "--trainer.max_steps", steps)
        return run("fit", *words, *SMALL, "--trainer.default_root_dir", tmp_path / out, *more)

    return call


def test_three_classes_end_to_end(fit, run, shapes, tmp_path):
    status, out, _ = fit(shapes / "train", *NARROW, "--model.learning_rate", 0.02, steps=80)
    assert status == 0
    for part in (
        "6 images",
        f"2 images of {shapes / 'val'}",
        "52x40; kept",
        "label value 255",
        "miou_dim",
    ):
        assert part in out
    assert data.read_image(tmp_path / "run/samples.png").float().std() > 10
    model = ("--model", out.splitlines()[-1])
    report = json.loads(run("evaluate", shapes, *model, "--json")[1])
    assert run("segment", shapes / "val/images", *model, "--out", tmp_path / "out")[0] == 0
    assert PIL.Image.open(tmp_path / "out/0_mask.png").mode == "P"
    found, true = (
        torch.stack([data.read_label(tmp_path / name.format(n)) for n in (0, 1)])
        for name in ("out/{}_mask.png", "shapes/val/labels/{}.png")
    )
    found, true = found[true != 255], true[true != 255]
    iou = [
        ((found == n) & (true == n)).sum() / ((found == n) | (true == n)).sum() for n in range(3)
    ]
    assert report["iou"] == pytest.approx(torch.stack(iou).tolist())
    assert report["miou"] == pytest.approx(sum(iou).item() / 3)
    assert report["miou"] > 0.8
    assert "has 2" in run("evaluate", shapes, "--model", "probe")[2][0]


def test_removing_the_class_bias_lowers_the_odds_of_a_weighted_class():
    net, x = models.SegmentationNet(3, 4, (4, 4), 1, (1,)).eval(), torch.rand(1, 3, 8, 8)
    task, before = training.SegmentationTask(net, class_weights=[1, 16, 1, 0]), net(x)
    task.trainer = lightning.Trainer(logger=False)
    task.setup("fit")
    assert task.remove_class_bias()
    close((net(x) - before).exp()[0, :, 0, 0], torch.tensor([1, 1 / 8, 1, 1 / 8]), 1e-5)
    assert not training.SegmentationTask(net).remove_class_bias()


def test_a_recipe_by_its_name_outside_the_clone(run, shapes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ("--data.root", shapes, "--trainer.max_steps", 1, *SMALL, *NARROW)
    assert "--config general" in run("fit", "--config", "configs/general.yaml", *words)[2][0]
    assert run("fit", "--config", "general", *words)[0] == 0
    assert models.load(tmp_path / "runs/general/model.safetensors").net.config["regional"]


def test_folders_named_by_flags_and_several_roots(fit, shapes):
    flags = [
        f"--data.{p}{kind}={shapes / s / kind}"
        for p, s in (("", "val"), ("val_", "train"))
        for kind in ("images", "labels")
    ]
    assert "Training:   2 images" in fit(None, *flags, *NARROW)[1]
    shutil.copytree(shapes / "train", shapes.with_name("more"))
    roots = f"[{shapes / 'val'},{shapes.with_name('more')}]"
    out = fit(roots, "--data.validation_images", "['[01].png']", *NARROW, out="two")[1]
    assert "Training:   4 images" in out


def test_a_set_beyond_memory_gives_the_same_patches(shapes):
    batches = []
    for memory in (1, 2e-5):
        module = training.SegmentationData(
            str(shapes),
            patch_size=32,
            sampler=training.PatchSampler(focus=0.5),
            transform=data.transforms.Augmentation(faults=0.5, spots=0.5),
            memory=memory,
        )
        module.setup("fit")
        batches.append(next(iter(module.train_dataloader())))
    assert "read as needed" in module.summary()
    assert all(map(torch.equal, *batches))
    assert batches[0][1].unique().tolist() == [0, 1, 2]


def test_the_loss_is_torchs_with_weights_and_an_ignore_value():
    logits, label, weights = torch.randn(2, 3, 4, 5), torch.randint(4, (2, 4, 5)), torch.rand(3) + 1
    expected = torch.nn.functional.cross_entropy(logits, label, weights, ignore_index=3)
    close(loss_of(logits, Target(label % 3, (label < 3).float()), weights, 0), expected, 1e-5)


@pytest.mark.parametrize("classes", [1, 4])
def test_the_dice_term_is_that_of_a_naive_loop(classes):
    logits, weight = torch.randn(2, classes, 6, 7), (torch.rand(2, 6, 7) < 0.8).float()
    label = torch.randint(2 if classes == 1 else 3, (2, 6, 7)).float()
    given = (
        {1: logits[:, 0].sigmoid()}
        if classes == 1
        else dict(enumerate(logits.softmax(1).unbind(1)[:3]))
    )
    terms = []
    for number, probability in given.items():
        p, true = probability[weight > 0], label[weight > 0] == number
        terms.append(1 - 2 * p[true].sum() / (p.sum() + true.sum() + 1))
    with_dice, without = (loss_of(logits, Target(label, weight), None, dice) for dice in (0.7, 0))
    close(with_dice - without, 0.7 * sum(terms) / len(terms), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "backbone",
    [
        {"class_path": "own_net.Coarse"},
        {
            "class_path": "torchvision.models.segmentation.lraspp_mobilenet_v3_large",
            "init_args": {"weights_backbone": None},
        },
    ],
    ids=["own", "torchvision"],
)
def test_a_users_net_behind_the_stem(fit, run, shapes, tmp_path, monkeypatch, backbone):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own_net.py").write_text(OWN_NET)
    net = {"class_path": "lmm_torch.models.WithStem", "init_args": {"backbone": backbone}}
    (tmp_path / "mine.yaml").write_text(json.dumps({"model": {"net": net}}))
    assert fit(shapes, "--config", "mine.yaml")[0] == 0
    model = ("--model", "run/model.safetensors")
    status, _, (line,) = run("evaluate", shapes, *model)
    assert (status, "--net-config" in line) == (1, True)
    model += ("--net-config", "run/config.yaml")
    assert len(json.loads(run("evaluate", shapes, *model, "--json")[1])["iou"]) == 3
    assert run("segment", shapes / "val/images", *model, "--out", "out")[0] == 0
    assert fit(shapes, "--config", "mine.yaml", "--finetune", model[1], out="again")[0] == 0


def test_fine_tuning_starts_from_the_weights_and_trains_in_train_mode(fit, shapes, tmp_path):
    assert fit(shapes, "--finetune", "drive", "--model.learning_rate", 1e-7)[0] == 0
    before, after = (
        net.backbone.entry[0]
        for net in (
            models.shipped("drive").net,
            models.load(tmp_path / "run/model.safetensors").net,
        )
    )
    close(after[0].weight, before[0].weight, 1e-5)
    assert after[1].num_batches_tracked == before[1].num_batches_tracked + 2
