import json
import math

import pytest
import torch
from support import close
from torchmetrics.functional import classification

from lmm_torch import data, light, metrics, models, segmentation
from lmm_torch.data import transforms

LIGHTS = [
    segmentation.Light("exposure", -4, transforms.CameraExposure(-4)),
    segmentation.Light("shadow", 3, transforms.HardShadow(3)),
]


def test_confusion_is_torchmetrics():
    given, true, confusion = (
        torch.randint(4, (2, 9, 9)),
        torch.randint(5, (2, 9, 9)),
        metrics.Confusion(4),
    )
    for pair in zip(given, true, true != 4, strict=True):
        confusion.add(*pair)
    for ours, name in ((confusion.iou, "jaccard_index"), (confusion.precision, "precision")):
        theirs = getattr(classification, f"multiclass_{name}")
        close(ours, theirs(given, true, 4, average=None, ignore_index=4), 1e-6)
    assert confusion.pixel_accuracy == pytest.approx((given == true).sum() / (true != 4).sum())
    with pytest.raises(ValueError, match="label holds classes 0 to 4"):
        confusion.add(given, true)


def test_cldice_minds_the_course_and_not_the_width():
    thin, wide, half = torch.zeros(3, 21, 100, dtype=torch.bool)
    thin[10], wide[9:12], half[10, :50] = True, True, True
    assert metrics.cldice(wide, thin, 2)[0, 1].item() > 0.98
    assert metrics.cldice(half, thin, 2)[0, 1].item() == pytest.approx(2 / 3)
    assert math.isnan(metrics.cldice(thin & False, thin & False, 2)[0, 1].item())


def bright(image):
    return image[:, :1] * 10 - 4


def pictures():
    labels = torch.rand(3, 20, 20) < 0.4
    return [((0.2 + 0.4 * label).expand(3, -1, -1), label) for label in labels]


def test_robustness_shows_a_collapse_and_its_cure():
    items = pictures()
    good, dark, shaded = segmentation.robustness(bright, items, LIGHTS)
    assert (good.score, dark.score, good.measure, good.against) == (1, 0, "f1", "labels")
    assert 0.2 < shaded.score < 0.9
    relight = light.Relight.calibrate(items)
    assert segmentation.robustness(lambda x: bright(relight(x)), items, LIGHTS)[1].score == 1


def test_robustness_is_seeded_and_leaves_no_trace():
    net, images = torch.nn.Sequential(torch.nn.BatchNorm2d(3)), [image for image, _ in pictures()]
    net.gives_logits = True
    state = torch.get_rng_state()
    runs = [segmentation.robustness(net, images, LIGHTS, seed=seed) for seed in (0, 0, 1)]
    assert runs[0] == runs[1] != runs[2]
    assert (runs[0][0].score, runs[0][0].against) == (1, "well-lit prediction")
    assert net.training
    assert not net[0].running_mean.any()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:.*taken as ignore")
def test_robustness_takes_any_output(shapes):
    def squashed(x):
        return bright(x).sigmoid()

    squashed.gives_logits = False
    items = pictures()
    assert segmentation.robustness(squashed, items, [])[0].score == 1
    assert segmentation.robustness(lambda x: {"out": bright(x)}, items, [])[0].score == 1
    (found,) = segmentation.robustness(
        lambda x: 9 * x.mean((2, 3)), [(torch.eye(3).view(3, 3, 1, 1)[n], 0) for n in (0, 1)], []
    )
    assert (found.measure, found.score) == ("accuracy", 0.5)

    def by_colour(image):
        redness = image[:, 0] - image[:, 2]
        return (redness > 0.1) + 2 * (redness < -0.1)

    (found,) = segmentation.robustness(by_colour, data.open_dataset(shapes, "val"), [])
    assert (found.measure, found.score) == ("miou", 1)


class Pairs(torch.utils.data.Dataset):
    """As a user would write it: arrays, and no IndexError."""

    def __init__(self, white):
        self.items, self.white = pictures(), white

    def __len__(self):
        return 3

    def __getitem__(self, index):
        image, label = self.items[index % 3]
        label = label.clone()
        label[:5] = False
        return image.permute(1, 2, 0).numpy(), (label * self.white).byte().numpy()


@pytest.mark.parametrize("white", [1, 255])
def test_evaluate_and_robustness_score_anyones_masks_alike(white):
    pairs = Pairs(white)
    counts = [(int(label[5:].sum()), int(label.sum())) for _, label in pairs.items]
    expected = sum(2 * true / (true + found) for true, found in counts) / 3
    report = segmentation.evaluate(bright, pairs)
    assert (report["images"], report["recall"][1]) == (3, 1)
    assert report["fov"]["f1"] == pytest.approx(expected)
    for dataset in (pairs, (pairs[n] for n in range(3))):
        assert segmentation.robustness(bright, dataset, [])[0].score == pytest.approx(expected)


def test_evaluate_is_the_commands_report_and_reads_labels_as_the_model_did(run, shapes, tmp_path):
    classes = data.Classes((2, 1, 0), (255,))
    models.save(models.Trained(models.UNet(3, 3, (4,)), classes=classes), tmp_path / "net")
    printed = json.loads(run("evaluate", shapes, "--model", tmp_path / "net", "--json")[1])
    segmenter = segmentation.Segmenter(models.load(tmp_path / "net"))
    report = segmentation.evaluate(segmenter, data.open_dataset(shapes, "val"))
    assert report.keys() == printed.keys()
    assert report["iou"] == printed["iou"]
    with pytest.raises(ValueError, match="holds 3, but the model has 3 classes"):
        segmentation.evaluate(segmenter, [(torch.rand(3, 4, 4), torch.full((4, 4), 3))])


def test_logits_are_cut_at_0():
    assert segmentation.evaluate(lambda image: image[:, :1] - 0.4, pictures())["f1"][1] == 1


def test_cldice_of_a_batch_is_the_mean_over_its_pictures():
    label = torch.zeros(3, 9, 20, dtype=torch.bool)
    label[:2, 4] = True
    mask = label.clone()
    mask[1, :, 10:] = False
    assert metrics.cldice(mask, label, 2, dims=2)[:, 1].nanmean().item() == pytest.approx(
        (1 + 2 / 3) / 2
    )
    with pytest.raises(TypeError, match="whole numbers"):
        metrics.cldice(mask * 0.9, label, 2, dims=2)
