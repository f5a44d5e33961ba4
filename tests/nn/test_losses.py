"""The losses that mind a mask's shape, against their definitions."""

import monai.losses
import numpy as np
import pytest
import torch
from scipy import ndimage
from support import close, on_a_device, random_map

from lmm_torch import functional as F
from lmm_torch import nn


def test_the_boundary_loss_weighs_by_scipys_distances():
    target = torch.rand(3, 1, 9, 9) < 0.4
    target[1], target[2] = False, True
    probabilities = torch.rand(3, 1, 9, 9)
    mask = target[0, 0].numpy()
    distances = ndimage.distance_transform_edt(~mask) - ndimage.distance_transform_edt(mask)
    close(F.signed_distance(target[0, 0]), distances, 1e-5)
    expected = (probabilities[0, 0].numpy() * distances).mean() / 3
    close(nn.BoundaryLoss()(probabilities, target), expected, 1e-5)


def test_doubtful_maps_for_a_loss():
    with pytest.raises(ValueError, match="channel axis"):
        nn.CLDiceLoss()(*torch.rand(2, 2, 16, 16))


LOSSES = [nn.BoundaryLoss, nn.CLDiceLoss, nn.HausdorffLoss, nn.SkeletonRecallLoss]
kinds = pytest.mark.parametrize("kind", LOSSES)
sizes = pytest.mark.parametrize("size", [(23, 31), (7, 11, 13)], ids=str)


def batch(size):
    y, prediction = (torch.stack([random_map(size) for _ in range(2)]) for _ in range(2))
    return (3 * one_hot(prediction) + torch.randn(2, 4, *size)).requires_grad_(), y


def one_hot(y):
    return torch.nn.functional.one_hot(y, 4).movedim(-1, 1).float()


@sizes
@pytest.mark.parametrize("alpha", [1, 2])
@pytest.mark.parametrize("background", [False, True])
def test_the_hausdorff_loss_is_monais(size, alpha, background, backend):
    logits, y = batch(size)
    ours = nn.HausdorffLoss(alpha, from_logits=True, include_background=background)(logits, y)
    peer = monai.losses.HausdorffDTLoss(alpha, background, to_onehot_y=True, softmax=True)
    theirs = peer(logits, y[:, None])
    close(ours, theirs, 1e-5)
    close(*(torch.autograd.grad(loss, logits)[0] for loss in (ours, theirs)), 1e-6)


@sizes
def test_skeleton_recall_by_its_definition(size):
    logits, y = batch(size)
    y[0][y[0] == 2] = 0
    recalls = []
    for n, number in np.ndindex(2, 3):
        mask = y[n] == number + 1
        tube = ndimage.binary_dilation(F.thin(mask, len(size)), iterations=2) & mask.numpy()
        if mask.any():
            recalls.append(logits.softmax(1)[n, number + 1][tube].mean())
    close(nn.SkeletonRecallLoss(from_logits=True)(logits, y), 1 - torch.stack(recalls).mean(), 1e-6)


@kinds
@sizes
def test_logits_and_numbers_give_what_maps_do(kind, size):
    logits, y = batch(size)
    expected = kind()(logits.softmax(1)[:, 1:], one_hot(y)[:, 1:])
    for target in (y, y[:, None].float(), y.byte()):
        close(kind(from_logits=True, ignore_index=-100)(logits, target), expected, 1e-6)
    single = kind()(logits[:, :1].sigmoid(), y[:, None] == 1)
    close(kind(from_logits=True)(logits[:, :1], y == 1), single, 1e-6)


@kinds
def test_an_ignored_part_is_as_if_cut_off(kind):
    logits = torch.randn(1, 2, 20, 40, requires_grad=True)
    y = torch.zeros(1, 20, 40).long()
    y[:, 6:15] = 1
    loss = kind(from_logits=True, ignore_index=255)
    found = loss(logits, y.masked_fill(torch.arange(40) >= 30, 255))
    (grad,) = torch.autograd.grad(found, logits)
    assert (grad[..., :30].any(), grad[..., 30:].any()) == (True, False)
    if kind is nn.SkeletonRecallLoss:
        # The centre line runs on to the edge of what is known.
        assert grad[0, 1, 8:13, 29].all()
    else:
        close(found, loss(logits[..., :30], y[..., :30]), 1e-6)


@kinds
@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_empty_classes_under_autocast(kind, value, dtype):
    logits = (30 * torch.randn(1, 3, 9, 600)).to(dtype).requires_grad_()
    with torch.autocast("cpu", dtype):
        loss = kind(from_logits=True, ignore_index=255)(logits, torch.full((1, 9, 600), value))
    loss.backward()
    assert (loss.dtype, loss.isfinite(), logits.grad.isfinite().all()) == (
        torch.float32,
        True,
        True,
    )


@pytest.mark.parametrize("kind", [nn.BoundaryLoss, nn.HausdorffLoss])
def test_each_sample_may_have_its_spacing(kind):
    logits, y = batch((9, 11))
    spacing = torch.tensor([[1, 2.0], [0.5, 3]])
    alone = [
        kind(spacing=spacing[n], from_logits=True)(logits[n, None], y[n, None]) for n in (0, 1)
    ]
    close(kind(from_logits=True)(logits, y, spacing), sum(alone) / 2, 1e-5)


@kinds
def test_what_is_no_class_is_refused(kind):
    logits, y = batch((9, 11))
    for target in (y + 1, y / 2):
        with pytest.raises(ValueError, match="class numbers from 0 to 3"):
            kind(from_logits=True)(logits, target)
    with pytest.raises(ValueError, match="from_logits"):
        kind()(logits, y)
    with pytest.raises(ValueError, match="softmax or a sigmoid"):
        kind(from_logits=True)(logits, one_hot(y))


@pytest.mark.parametrize("size", [(70, 90), (30, 34, 38)], ids=str)
def test_cldice_sees_a_target_of_any_thickness(size):
    target = torch.zeros(1, 1, *size)
    target[(..., *[slice(2, -2)] * len(size))] = 1
    target[..., :9, :12] = 0
    line = torch.zeros_like(target)
    line[..., 12, 2:-2] = 0.9
    prediction = line * target
    expected = monai.losses.SoftclDiceLoss(iter_=45, smooth_nr=1, smooth_dr=1)(prediction, target)
    assert expected > 0.5 > nn.CLDiceLoss(10)(prediction, target)
    close(nn.CLDiceLoss()(prediction, target), expected, 1e-3)
    close(nn.CLDiceLoss(10**6)(prediction, target), expected, 1e-3)


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("iterations", [0, 1, 4, 7])
def test_the_skeletons_gradient_is_that_of_its_steps(iterations):
    x = torch.rand(2, 3, 12, 13, dtype=torch.float64).requires_grad_()
    weights = torch.randn_like(x)
    theirs = monai.losses.cldice.soft_skel(x, iterations)
    ours = F.skeleton(x, iterations)
    close(ours, theirs)
    close(*(torch.autograd.grad(each, x, weights)[0] for each in (ours, theirs)))


@kinds
def test_include_background_is_heeded_with_one_hot_targets(kind):
    logits, y = batch((23, 31))
    probabilities = logits.softmax(1)
    for include in (False, True):
        loss = kind(include_background=include)
        close(loss(probabilities, one_hot(y)), loss(probabilities, y), 1e-6)
    close(kind()(probabilities, one_hot(y)), loss(probabilities, y), 1e-6)


@pytest.mark.parametrize("kind", LOSSES[:3])
def test_on_a_device_invalid_input_gives_nan_and_then_the_error(kind):
    logits, y = batch((23, 31))
    with on_a_device():
        loss = kind(from_logits=True)(logits, y + 1)
        assert loss.isnan()
        assert not torch.autograd.grad(loss, logits)[0].any()
        with pytest.raises(ValueError, match="class numbers from 0 to 3"):
            kind(from_logits=True)(logits, y)
        assert kind(from_logits=True)(logits, y).isfinite()


def test_cldice_of_a_batch_that_is_taken_in_parts():
    logits = torch.randn(3, 3, 120, 130, requires_grad=True)
    y = torch.stack([random_map((120, 130), 3) for _ in range(3)])[:, None]
    ours = nn.CLDiceLoss(3, from_logits=True, include_background=True)(logits, y)
    theirs = monai.losses.SoftclDiceLoss(3, softmax=True, to_onehot_y=True)(logits, y)
    close(ours, theirs, 1e-5)
    close(*(1e3 * torch.autograd.grad(each, logits)[0] for each in (ours, theirs)), 1e-4)


every_loss = pytest.mark.parametrize(
    "kind", [nn.BoundaryLoss, nn.CLDiceLoss, nn.HausdorffLoss, nn.SkeletonRecallLoss]
)


@every_loss
@pytest.mark.parametrize("ignore_index", [None, 2])
def test_a_samples_loss_is_what_it_has_alone(kind, ignore_index):
    logits = torch.randn(3, 3, 15, 17)
    y = torch.stack([random_map((15, 17), 3) for _ in range(3)])
    options = {"from_logits": True, "ignore_index": ignore_index}
    alone = torch.stack([kind(**options)(logits[[n]], y[[n]]) for n in range(3)])
    close(kind(reduction="none", **options)(logits, y), alone, 1e-5)
    close(kind(reduction="sum", **options)(logits, y), alone.sum(), 1e-5)
    if ignore_index is None:
        close(kind(**options)(logits, y), alone.mean(), 1e-5)


@every_loss
def test_logits_with_a_map_for_each_channel(kind):
    logits = torch.randn(2, 3, 15, 17)
    maps = torch.rand(2, 3, 15, 17) < 0.4
    close(kind(from_logits="sigmoid")(logits, maps), kind()(logits.sigmoid(), maps))
    close(kind(from_logits="softmax")(logits, maps), kind()(logits.softmax(1), maps))
    with pytest.raises(ValueError, match="softmax of one channel"):
        kind(from_logits="softmax")(logits[:, :1], maps[:, :1])
    for options in ({"from_logits": "tanh"}, {"reduction": "max"}):
        with pytest.raises(ValueError, match="must be one of"):
            kind(**options)
