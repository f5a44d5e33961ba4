"""``Mean`` against the metric of all cases at once: alone, in Lightning and in two processes."""

import json
import math

import lightning
import pytest
import torch
import torchmetrics
from support import close, forks, python, random_map

from lmm_torch import metrics

pytestmark = pytest.mark.filterwarnings("ignore")


def cases():
    """Class 3 is missed in the first, and absent from the second."""
    torch.manual_seed(0)
    target = torch.stack([random_map((15, 17)) for _ in range(5)])[:, None]
    target[1].clamp_(max=2)
    prediction = target.roll(1, 2)
    prediction[0].clamp_(max=2)
    return prediction, target


def fed(metric, **options):
    for batch in zip(*(y.split(2) for y in cases()), strict=True):
        metric(*batch, **options)
    return metric


@pytest.mark.parametrize("score", [metrics.dice, metrics.hausdorff_distance, metrics.betti_error])
def test_it_is_the_mean_and_counts_the_rest(score):
    metric = fed(metrics.Mean(score, classes=4), spacing=(2, 1))
    expected = score(*cases(), 4, spacing=(2, 1))
    close(metric.compute(), expected.nanmean(0), 1e-6)
    report = metric.report()
    for name, counts in {
        "missed": [0, 0, 0, 1],
        "undefined": [0, 0, 0, 1],
        "cases": [5] * 4,
    }.items():
        assert report[name].view(4, -1)[:, -1].tolist() == counts
    close(report["mean_without_missed"][3], expected[2:, 3].mean(0), 1e-6)
    metric.reset()
    assert metric.compute().isnan()


def test_a_miss_is_not_hidden():
    assert fed(metrics.Mean(metrics.hausdorff_distance, classes=4)).compute()[3] == math.inf
    missed = metrics.Mean(metrics.surface_scores, classes=4, select="hd95", statistic="missed")
    assert fed(missed).compute() == 1


def test_objects_are_pooled():
    found = fed(metrics.Mean(metrics.match_objects, thresholds=(0.3, 0.6))).compute()
    # Side by side in one picture, with ids of their own, they are pooled too.
    offsets = 10 * torch.arange(5).view(5, 1, 1, 1)
    joined = [((y + offsets) * (y > 0)).view(-1, 17) for y in cases()]
    for name, value in metrics.match_objects(*joined, (0.3, 0.6)).items():
        close(found[name], value[0], 1e-6)


def test_a_collection_does_not_take_two_metrics_for_one_after_an_equal_batch():
    scores = {"dice": metrics.dice, "cldice": metrics.cldice}
    both = torchmetrics.MetricCollection({k: metrics.Mean(f, classes=4) for k, f in scores.items()})
    prediction, target = cases()
    both.update(target, target)
    both.update(prediction, target)
    for name, score in scores.items():
        expected = score(torch.cat([target, prediction]), target.repeat(2, 1, 1, 1), 4).nanmean(0)
        close(both.compute()[name], expected, 1e-6)


def test_a_batch_with_other_channels_is_refused():
    metric = metrics.Mean(metrics.dice)
    metric.update(torch.ones(1, 2, 4, 4), torch.ones(1, 2, 4, 4))
    with pytest.raises(ValueError, match="other classes"):
        metric.update(torch.ones(2, 1, 4, 4), torch.ones(2, 1, 4, 4))


class Scoring(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.scores = torchmetrics.MetricCollection(
            {
                "dice": metrics.Mean(metrics.dice, classes=4, select=slice(1, None)),
                "holes": metrics.Mean(metrics.betti_error, classes=4, select=(1, 1)),
                "f1": metrics.Mean(metrics.match_objects, select="f1"),
            }
        )

    def validation_step(self, batch):
        self.scores.update(*batch)
        self.log_dict(self.scores)


def test_it_logs_from_lightning():
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*cases()), 2)
    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (logged,) = trainer.validate(Scoring(), loader, verbose=False)
    assert logged["dice"] == pytest.approx(metrics.dice(*cases(), 4).nanmean(0)[1:].mean().item())
    assert logged["holes"] == pytest.approx(metrics.betti_error(*cases(), 4)[:, 1, 1].mean().item())
    assert 0 < logged["f1"] <= 1


TWO_PROCESSES = """
import json, os, sys, torch
from lmm_torch import metrics

prediction, target = torch.load("cases.pt")
rank = int(os.fork() == 0)
torch.distributed.init_process_group("gloo", store=torch.distributed.FileStore("store", 2), rank=rank, world_size=2)
found = []
for first in (2, 0):  # In the second epoch, one process has no batch.
    own = slice(first, None) if rank else slice(first)
    both = [metrics.Mean(metrics.hausdorff_distance, classes=4), metrics.Mean(metrics.match_objects)]
    for metric in both if len(target[own]) else ():
        metric.update(prediction[own], target[own])
    parts = (both[0].compute(), both[0].report()["missed"], both[1].compute()["panoptic_quality"])
    found.append(torch.cat([part.view(-1) for part in parts]).tolist())
if rank:
    os._exit(0)
os.wait()
print(json.dumps(found))
"""  # noqa: E501


@forks
@pytest.mark.slow
def test_two_processes_give_what_one_does(tmp_path):
    torch.save(cases(), tmp_path / "cases.pt")
    distances = fed(metrics.Mean(metrics.hausdorff_distance, classes=4))
    quality = fed(metrics.Mean(metrics.match_objects)).compute()["panoptic_quality"]
    expected = torch.cat([distances.compute(), distances.report()["missed"], quality.view(-1)])
    for found in json.loads(python("-c", TWO_PROCESSES, cwd=tmp_path)):
        close(torch.tensor(found), expected, 1e-6)
