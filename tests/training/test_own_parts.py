"""Users' own datasets, transforms, samplers and nets."""

import albumentations
import lightning
import monai.losses
import PIL.Image
import pytest
import torch
from support import close
from torch.utils.data import DataLoader, Dataset, WeightedRandomSampler
from torchvision import tv_tensors
from torchvision.transforms import v2

from lmm_torch import data, training
from lmm_torch.data import transforms

pytestmark = pytest.mark.filterwarnings("ignore")


class Blocks(Dataset):
    """Each class is one primary colour, in blocks that no flip or turn maps onto themselves."""

    def __init__(self, form="tensor", count=4):
        self.form, self.count = form, count

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        cells = torch.randint(3, (4, 5 + index), generator=torch.Generator().manual_seed(index))
        label = cells.repeat_interleave(16, 0).repeat_interleave(16, 1)
        image = (40 + 180 * torch.nn.functional.one_hot(label, 3)).byte()
        if self.form == "tensor":
            return image.permute(2, 0, 1) / 255, label
        pair = image.numpy(), label.byte().numpy()
        return pair if self.form == "array" else tuple(map(PIL.Image.fromarray, pair))


def first_batch(dataset=None, **settings):
    dataset = dataset or Blocks()
    module = training.SegmentationData(train=dataset, val=dataset, classes=3, **settings)
    module.setup("fit")
    return next(iter(module.train_dataloader()))


def agreement(images, targets):
    return (images.argmax(1) == targets[:, 0])[targets[:, 1] > 0].float().mean()


PIPELINES = {
    "v2": v2.Compose(
        [v2.RandomCrop(40), v2.RandomHorizontalFlip(), v2.ToDtype(torch.float32, True)]
    ),
    "v2 with ours": v2.Compose([v2.RandomVerticalFlip(), transforms.RandomLighting()]),
    "albumentations": albumentations.Compose(
        [albumentations.RandomCrop(40, 40), albumentations.D4()]
    ),
    "function": lambda image, mask: (image.flip(-1), mask.flip(-1)),
}


@pytest.mark.parametrize("form", ["tensor", "array", "pil"])
@pytest.mark.parametrize("name", PIPELINES)
def test_any_dataset_and_pipeline_stay_aligned_and_seeded(form, name):
    batch, again = (first_batch(Blocks(form), transform=PIPELINES[name]) for _ in range(2))
    assert agreement(*batch) > 0.999
    assert 0.1 < batch[0].max() <= 1
    assert all(map(torch.equal, batch, again))


@pytest.mark.parametrize("upright", [False, True])
@pytest.mark.parametrize(("warp", "focus"), [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_every_cut_keeps_image_and_label_aligned(upright, warp, focus):
    sampler = training.PatchSampler(warp, focus)
    batch = first_batch(sampler=sampler, transform=[], patch_size=40, upright=upright)
    assert agreement(*batch) > (0.985 if warp else 0.9999)


@pytest.mark.parametrize("name", sorted(set(transforms.__all__) - {"RandomMaskFaults"}))
@pytest.mark.parametrize("channels", [1, 3])
def test_every_change_of_light_leaves_an_edge_in_its_place(name, channels):
    mask = tv_tensors.Mask(torch.zeros(48, 64, dtype=torch.uint8))
    mask[:13, :21] = 1
    image, total = tv_tensors.Image((30 + 200 * mask.data).expand(channels, -1, -1)), 0
    for _ in range(12):
        changed, same = getattr(transforms, name)()(image, mask)
        assert (changed.shape, changed.dtype) == (image.shape, torch.uint8)
        assert torch.equal(same, mask)
        total = total + changed.float().sum(0)
    assert (total[:13].sum(0).diff().argmin(), total[:, :21].sum(1).diff().argmin()) == (20, 12)


def test_normalize_is_left_out_with_a_warning_and_other_ranges_are_refused():
    pipeline = v2.Compose([v2.RandomCrop(32), v2.Normalize([0.5] * 3, [0.1] * 3)])
    with pytest.warns(UserWarning, match="Normalize is left out"):
        close(first_batch(transform=pipeline)[0].unique(), [40 / 255, 220 / 255], 1e-6)
    with pytest.raises(ValueError, match="scale=True"):
        first_batch(
            Blocks("array"), transform=v2.ToDtype({tv_tensors.Image: torch.float32, "others": None})
        )


def test_a_torch_sampler_picks_the_pictures():
    sampler = WeightedRandomSampler([0, 0, 1, 0], 5)
    images, _ = first_batch(sampler=sampler, transform=[])
    close(images, Blocks()[2][0].expand_as(images), 1e-6)


def test_a_datasets_own_augmentation_is_not_frozen():
    class Dimming(Blocks):
        def __getitem__(self, index):
            image, label = super().__getitem__(index)
            return image * torch.rand(()), label

    images, _ = first_batch(Dimming(count=1), transform=[])
    assert len(images.amax((1, 2, 3)).unique()) == len(images)


class Head(torch.nn.Conv2d):
    def __init__(self, stride, key):
        super().__init__(3, 3, stride, stride)
        self.key = key

    def forward(self, x):
        return {self.key: super().forward(x)} if self.key else super().forward(x)


@pytest.mark.parametrize(("stride", "key"), [(1, None), (4, None), (1, "out"), (4, "seg")])
@pytest.mark.parametrize("plain", [False, True])
def test_any_net_trains_under_a_default_trainer(tmp_path, stride, key, plain):
    task = training.SegmentationTask(Head(stride, key), 0.3)
    trainer = lightning.Trainer(max_steps=25, default_root_dir=tmp_path)
    if plain:
        trainer.fit(task, DataLoader(Blocks()), DataLoader(Blocks()))
    else:
        parts = {"transform": v2.RandomCrop(44), "classes": 3, "batches_per_epoch": 25}
        trainer.fit(task, training.SegmentationData(train=Blocks(), val=Blocks(), **parts))
    assert trainer.callback_metrics["val/miou"] > 0.85


def test_one_of_our_datasets_keeps_its_own_classes(shapes):
    dataset = data.open_dataset(shapes, "train", classes=[2, 1, 0], ignore=255)
    module = training.SegmentationData(train=dataset)
    module.setup("fit")
    assert module.classes == data.Classes((2, 1, 0), (255,))
    assert module.class_fractions.argmax() == 2


@pytest.mark.parametrize("classes", [1, 3])
def test_cldice_adds_monais_loss_of_the_foreground(classes):
    images, label = torch.rand(2, 3, 20, 24), torch.randint(max(classes, 2), (2, 20, 24))
    net = torch.nn.Conv2d(3, classes, 1)
    plain, both = (
        training.SegmentationTask(net, cldice=x).training_step((images, label), 0) for x in (0, 0.5)
    )
    given = net(images).sigmoid() if classes == 1 else net(images).softmax(1)[:, 1:]
    true = torch.nn.functional.one_hot(label).movedim(3, 1)[:, 1:].float()
    close(both - plain, 0.5 * monai.losses.SoftclDiceLoss(10)(given, true), 1e-5)


@pytest.mark.parametrize(("classes", "logits"), [(2, 1), (2, 2), (3, 3)])
def test_one_hot_labels_are_the_labels_that_they_stand_for(classes, logits):
    images, label = torch.rand(2, 3, 6, 7), torch.randint(classes, (2, 6, 7))
    task = training.SegmentationTask(torch.nn.Conv2d(3, logits, 1), dice=0.5)
    for numbers in (label, torch.ones_like(label), torch.zeros_like(label)):
        one_hot = torch.nn.functional.one_hot(numbers, classes).movedim(3, 1)
        close(task.training_step((images, one_hot), 0), task.training_step((images, numbers), 0))
    with pytest.raises(ValueError, match="one-hot"):
        task.training_step((images, torch.ones(2, classes, 6, 7)), 0)


def test_a_label_stacked_on_its_weight_is_no_one_hot():
    images, label = torch.rand(2, 3, 6, 7), torch.randint(2, (2, 6, 7)).float()
    net = torch.nn.Conv2d(3, 1, 1)
    for numbers in (torch.zeros_like(label), label):
        planes = torch.stack([numbers, torch.ones_like(label)], 1)
        expected = torch.nn.functional.binary_cross_entropy_with_logits(net(images)[:, 0], numbers)
        close(training.SegmentationTask(net).training_step((images, planes), 0), expected, 1e-6)


@pytest.mark.parametrize(
    "pipeline",
    [
        v2.Compose([v2.Normalize([0.5] * 3, [0.1] * 3)]),
        albumentations.Compose([albumentations.Normalize()]),
    ],
    ids=["v2", "albumentations"],
)
def test_a_pipeline_of_normalize_alone(pipeline):
    close(first_batch(transform=pipeline)[0].unique(), [40 / 255, 220 / 255], 1e-6)


@pytest.mark.parametrize(
    "rotation",
    [
        v2.Compose([v2.RandomRotation((30, 30))]),
        albumentations.Compose([albumentations.Rotate((30, 30), interpolation=0, p=1)]),
    ],
    ids=["v2", "albumentations"],
)
def test_the_corners_of_a_rotation_do_not_count(rotation):
    images, targets = first_batch(Blocks(count=1), transform=rotation)
    is_corner = images.amax(1) == 0
    assert is_corner.float().mean() > 0.1
    assert torch.equal(targets[:, 1] == 0, is_corner)


def test_a_fill_that_the_user_chose_is_kept():
    rotation = v2.RandomRotation((30, 30), fill={tv_tensors.Mask: 2, "others": 0})
    _, targets = first_batch(Blocks(count=1), transform=rotation)
    assert targets[0, :, 0, 0].tolist() == [2, 1]


def test_an_untrained_nets_logits_may_lie_between_0_and_1():
    net = torch.nn.Conv2d(3, 1, 1)
    for parameter in net.parameters():
        torch.nn.init.constant_(parameter, 0.1)
    images = torch.rand(2, 3, 32, 32)
    expected = net(images)[:, 0]
    torch.testing.assert_close(training.SegmentationTask(net)(images), expected)
    squashed = torch.nn.Sequential(net, torch.nn.Sigmoid())
    with pytest.raises(ValueError, match="gives_logits false"):
        training.SegmentationTask(squashed)(images)
    task = training.SegmentationTask(squashed, gives_logits=False)
    torch.testing.assert_close(task(images), expected)
