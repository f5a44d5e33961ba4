"""The rates, the class weights and the patches of a run, against their definitions."""

import math

import lightning
import pytest
import torch
from support import close

from lmm_torch import models, training

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def patches_of(label, **settings):
    """The picture shows its label, and rises from top to bottom in its second channel."""
    ramp = torch.linspace(0, 1, len(label))[:, None].expand_as(label)
    image = torch.stack([label.clamp(max=3) / 3, ramp, ramp])
    pairs = torch.utils.data.TensorDataset(image[None], label[None])
    plain = {"transform": lambda *pair: pair, "patch_size": 16, "classes": 3, "ignore": 255}
    module = training.SegmentationData(train=pairs, val=pairs, **plain | settings)
    module.setup("fit")
    return module


def stripes():
    label = torch.zeros(32, 64, dtype=torch.int64)
    label[:, 48:60] = 1
    label[:, 60:] = 2
    return label


def first_batch(module):
    return next(iter(module.train_dataloader()))


def test_each_rate_falls_along_a_cosine():
    rates = []

    class Note(lightning.Callback):
        def on_before_optimizer_step(self, trainer, task, optimizer):
            rates.append([group["lr"] for group in optimizer.param_groups])

    task = training.SegmentationTask(models.SegmentationNet(3, 3, (4,), 1, (1,)), 0.1, 0.002)
    trainer = lightning.Trainer(max_steps=4, callbacks=[Note()], **QUIET)
    trainer.fit(task, patches_of(stripes()))
    cosine = torch.tensor([(1 + math.cos(math.pi * step / 4)) / 2 for step in range(4)])
    close(torch.tensor(rates), cosine[:, None] * torch.tensor([0.1, 0.1, 0.002]), 1e-6)


def test_balanced_weights_favour_rare_classes_and_their_bias_is_removed():
    net = models.UNet(3, 3, (4,))
    task = training.SegmentationTask(net, class_weights="balanced")
    lightning.Trainer(max_steps=1, **QUIET).fit(task, patches_of(stripes()))
    before = net.head.bias.detach().clone()
    assert task.remove_class_bias()
    shift = net.head.bias.detach() - before
    weights = torch.tensor([48.0, 12, 4]).rsqrt()
    close(shift - shift[0], -0.75 * (weights / weights[0]).log(), 1e-5)


def test_a_label_turns_with_its_patch_and_ignored_pixels_weigh_nothing():
    label = torch.randint(4, (32, 64))
    module = patches_of(label.masked_fill(label == 3, 255), sampler=training.PatchSampler(warp=0))
    images, targets = first_batch(module)
    shown = (images[:, 0] * 3).round()
    assert torch.equal(targets[:, 1] == 0, shown == 3)
    assert torch.equal(targets[:, 0][shown < 3], shown[shown < 3])


@pytest.mark.parametrize("upright", [False, True])
def test_only_upright_pictures_keep_their_top(upright):
    module = patches_of(stripes(), sampler=training.PatchSampler(warp=0), upright=upright)
    ramps = first_batch(module)[0][:, 1]
    assert bool((ramps.diff(dim=1) > 0).all()) == upright


def test_focused_patches_hold_a_rare_class():
    label = torch.zeros(64, 64, dtype=torch.int64)
    label[5, 50] = 1
    label[6, 51] = 2
    module = patches_of(label, sampler=training.PatchSampler(warp=0, focus=1))
    assert first_batch(module)[1][:, 0].flatten(1).any(1).all()


class Unsure(torch.nn.Module):
    """Its probability is the picture's first channel."""

    def forward(self, image):
        return image[:, :1].logit(1e-6)


@pytest.mark.parametrize(("slack", "threshold"), [(0, 0.66), (0.1, 0.45)])
def test_slack_lowers_the_threshold_from_the_middle_of_the_good_ones(slack, threshold):
    image = torch.tensor([0.205] * 20 + [0.405] + [0.9] * 11).expand(1, 3, 4, 32)
    label = (image[:, 0] > 0.5).long()
    task = training.SegmentationTask(Unsure(), dim=torch.nn.Identity(), threshold_slack=slack)
    lightning.Trainer(**QUIET).validate(task, torch.utils.data.DataLoader([(image[0], label[0])]))
    assert task.threshold == threshold


def test_darkness_that_hides_the_objects_does_not_spoil_the_threshold():
    image = torch.tensor([0.105] * 12 + [0.011] * 8 + [0.9] * 12).expand(1, 3, 4, 32)
    label = (image[:, 0] > 0.5).long()
    # In the dark, only a threshold under 0.05 finds the objects, and it finds nothing else.
    task = training.SegmentationTask(Unsure(), dim=lambda lit: (lit > 0.5) * 0.05 + 0.001)
    lightning.Trainer(**QUIET).validate(task, torch.utils.data.DataLoader([(image[0], label[0])]))
    assert task.threshold == 0.51


def test_blank_patches_are_ground_where_they_look_like_it():
    label = (torch.arange(64) % 8 < 3).expand(64, 64)
    image = torch.where(label, 0.1, 0.6)[None]
    sampler = training.PatchSampler(warp=0, blank=1)
    options = {"transform": [], "patch_size": 32, "batch_size": 40, "sampler": sampler}
    patches = training.SegmentationData(train=[(image, label)], **options)
    patches.setup("fit")
    images, targets = next(iter(patches.train_dataloader()))
    assert torch.equal(images[:, 0] < 0.3, targets[:, 0] > 0)
    shares = targets[:, 0].mean((1, 2))
    assert shares.min() == 0 < shares.max() < 0.3
