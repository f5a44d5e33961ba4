"""Each recipe runs, and its settings reach the run."""

import pytest
import torch
from support import ROOT

from lmm_torch import models, training

pytestmark = pytest.mark.filterwarnings("ignore")
SHORT = ["--trainer.max_steps=2", "--data.patch_size=32", "--trainer.precision=32"]


def fit(run, folder, names, *more):
    configs = [f"--config={ROOT}/configs/{name}.yaml" for name in names]
    assert run("fit", *configs, f"--trainer.default_root_dir={folder}", *SHORT, *more)[0] == 0
    return models.load(folder / "model.safetensors")


@pytest.mark.slow
def test_fundus(run, folder, tmp_path):
    flags = (f"--data.root={folder}", "--data.validation_images=1")
    trained = fit(run, tmp_path / "run", ["fundus"], *flags)
    assert trained.settings.framing.diameter == 800
    shipped = models.shipped("fundus").net
    assert trained.net.config == shipped.config


@pytest.mark.slow
def test_drive_oriented(run, folder, tmp_path):
    flags = (f"--data.root={folder}", "--data.validation_images=1")
    trained = fit(run, tmp_path / "run", ["drive_oriented"], *flags)
    assert (trained.settings.framing.diameter, trained.net.config["per_picture"]) == (540, False)


def test_pretrained_with_all_its_stages(run, shapes, tmp_path):
    flags = (f"--data.root={shapes}", "--model.net.init_args.pretrained=false")
    flags += ("--model.net.init_args.stride=32", "--model.net.init_args.zoom=2")
    net = fit(run, tmp_path / "run", ["pretrained"], *flags).net
    assert (net.zoom, net.multiple) == (2, 32)


def test_the_encoder_moves_at_its_own_rate(shapes, tmp_path):
    """Adam's first step moves each weight by its rate."""
    net = models.PretrainedNet("test_resnet", 3, pretrained=False, width=8)
    before = {name: weight.detach().clone() for name, weight in net.named_parameters()}
    rates = {"learning_rate": 0.01, "encoder_learning_rate": 0.0001, "weight_decay": 0}
    patches = training.SegmentationData(str(shapes), patch_size=32, batch_size=2)
    training.fit(net, patches, tmp_path / "run", task=rates, trainer={"max_steps": 1})
    for part, rate in (("encoder", 0.0001), ("decoder", 0.01)):
        steps = [
            (weight - before[name]).abs().max()
            for name, weight in net.named_parameters()
            if name.startswith(part)
        ]
        assert torch.stack(steps).max().item() == pytest.approx(rate, rel=0.02)
