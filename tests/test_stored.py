"""What earlier releases wrote still opens. Never write the files in ``stored/`` again."""

import dataclasses
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
import yaml
from support import close

from lmm_torch import data, light, models, nn
from lmm_torch.segmentation import Segmenter

STORED = Path(__file__).parent / "stored"
pytestmark = pytest.mark.filterwarnings("ignore")


def test_files_of_format_1_still_give_their_results():
    expected = safetensors.torch.load_file(STORED / "outputs_v1.safetensors")
    for name in ("segmentation", "morphological"):
        net = models.load(STORED / f"{name}_v1.safetensors").net
        close(net(expected["image"]).detach(), expected[name], 1e-3)


def test_layer_states_of_format_1():
    stored = torch.load(STORED / "layer_state_1.pt")
    net = torch.nn.Sequential(
        light.InvariantStem(1, 2, radius=1, rates=(1,)),
        nn.Dilation(2, 2, 3, M=300.5, learn_support=True),
    )
    net.load_state_dict(stored["state"])
    assert net[1].temperature == 0.1
    close(net.eval()(stored["image"]).detach(), stored["output"], 1e-4)


def test_an_interrupted_run_ends_as_it_would_have(run, tmp_path):
    folder = shutil.copytree(STORED / "run_v1", tmp_path / "run")
    assert models.load(folder / "model.safetensors").settings.framing.diameter == 120
    flags = ("--trainer.default_root_dir", folder, "--ckpt_path", "last")
    assert run("fit", "--config", folder / "config.yaml", *flags)[0] == 0
    resumed = torch.load(folder / "last.ckpt")["state_dict"]
    for name, value in safetensors.torch.load_file(folder / "finished.safetensors").items():
        if not name.endswith("_extra_state"):
            close(resumed[name], value, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("config", sorted((STORED / "configs_v1").iterdir()), ids=lambda p: p.stem)
def test_configs_still_train(run, folder, tmp_path, config):
    flags = ["--data.root", folder, "--data.validation_images=1", "--data.batches_per_epoch=1"]
    flags += ["--trainer.max_epochs=1", "--trainer.precision=32", "--data.batch_size=1"]
    assert run("fit", "--config", config, *flags, "--trainer.default_root_dir", tmp_path)[0] == 0
    expected = 120 if config.stem == "tiny" else 540
    assert models.load(tmp_path / "model.safetensors").settings.framing.diameter == expected


@pytest.mark.parametrize("name", ["scenes", "eyes"])
def test_models_of_format_2_give_their_masks(name):
    masks = safetensors.torch.load_file(STORED / "release_2/masks.safetensors")
    segmenter = Segmenter(models.load(STORED / f"release_2/{name}.safetensors"))
    assert torch.equal(segmenter(masks["image"]).mask, masks[name])


def test_a_pretrained_net_of_format_3_gives_its_results():
    folder = STORED / "release_3"
    outputs = safetensors.torch.load_file(folder / "outputs.safetensors")
    net = models.load(folder / "pretrained.safetensors").net
    close(net(outputs["image"]).detach(), outputs["pretrained"], 1e-5)


def test_a_model_of_format_3_has_no_zoom_and_no_depth(tmp_path):
    old = models.load(STORED / "release_3/pretrained.safetensors")
    assert (old.settings.zoom, old.settings.bits, old.settings.largest_side) == (1, None, None)
    models.save(
        dataclasses.replace(old, zoom=0.5, bits=12, largest_side=300), tmp_path / "new.safetensors"
    )
    new = models.load_settings(tmp_path / "new.safetensors")
    assert (new.zoom, new.bits, new.largest_side) == (0.5, 12, 300)


def test_a_model_of_format_4_keeps_its_weights_and_drops_no_pieces():
    outputs = safetensors.torch.load_file(STORED / "release_4/outputs.safetensors")
    net = models.load(STORED / "release_4/model.safetensors").net
    close(net(outputs["image"]).detach(), outputs["logits"], 1e-4)


def test_an_own_net_of_format_5_still_gives_its_probabilities():
    outputs = safetensors.torch.load_file(STORED / "release_5/outputs.safetensors")
    trained = models.load(STORED / "release_5/own_net.safetensors")
    assert all(parameter.requires_grad for parameter in trained.net.parameters())
    close(Segmenter(trained)(outputs["image"]).score, outputs["score"], 1e-5)


def test_a_run_with_a_config_of_format_1_resumes(run, tmp_path):
    ((image, target),) = data.SyntheticVessels(1, 100)
    data.write_image(image, tmp_path / "set/images/a.png")
    data.write_image(target["label"], tmp_path / "set/labels/a.png")
    folder = shutil.copytree(STORED / "release_4", tmp_path / "run")
    flags = ["--trainer.default_root_dir", folder, "--data.root", tmp_path / "set"]
    flags += ["--ckpt_path=last", "--trainer.max_steps=4"]
    assert run("fit", "--config", folder / "config.yaml", *flags)[0] == 0
    assert torch.load(folder / "last.ckpt")["global_step"] == 4
    assert (folder / "config.run.yaml").read_text().startswith("format_version: 2")


def test_a_relight_state_of_format_1_gives_its_result():
    outputs = safetensors.torch.load_file(STORED / "release_4/outputs.safetensors")
    relight = light.Relight(bits=16)
    relight.load_state_dict(safetensors.torch.load_file(STORED / "release_4/relight.safetensors"))
    assert relight.bits == 8
    close(relight(outputs["image"]), outputs["relit"], 1e-5)


def config_of_a_run(run, config, folder, *flags):
    flags += ("--trainer.max_steps=1", "--data.patch_size=32", "--trainer.precision=32")
    assert run("fit", "--config", config, "--trainer.default_root_dir", folder, *flags)[0] == 0
    return yaml.safe_load((folder / "config.yaml").read_text())


@pytest.mark.parametrize("release", ["release_2", "release_3"])
def test_the_configs_of_earlier_runs_keep_their_settings(release, run, shapes, tmp_path):
    config = config_of_a_run(run, STORED / release / "config.yaml", tmp_path, "--data.root", shapes)
    assert config["data"]["sampler"]["init_args"] == {"warp": 0.4, "focus": 0.25, "blank": 0}
    assert config["data"]["transform"]["init_args"]["faults"] == 0.15
    assert config["data"]["framing"] is None


def test_older_keys_become_the_arguments_that_they_set(run, tmp_path):
    config = config_of_a_run(run, STORED / "release_4/older_keys.yaml", tmp_path)
    parts = [config["data"][key]["init_args"] for key in ("framing", "sampler", "transform")]
    assert (parts[0]["diameter"], parts[1]) == (100, {"warp": 0.3, "focus": 0.1, "blank": 0})
    assert list(parts[2].values()) == [0.2, 0.4, 0.5, 0.6, 0]
    assert config["model"]["net"]["init_args"]["pointwise"]


def test_a_config_of_format_2_may_name_the_older_net(run, shapes, tmp_path):
    config = tmp_path / "old.yaml"
    config.write_text("format_version: 2\nmodel:\n  net: lmm_torch.models.MorphologicalUNet\n")
    config_of_a_run(run, config, tmp_path / "run", "--data.root", shapes)
    net = models.load(tmp_path / "run/model.safetensors").net
    assert (type(net).__name__, net.config["classes"]) == ("MorphologicalUNet", 3)
