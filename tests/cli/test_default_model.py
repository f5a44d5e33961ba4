"""The models for retinas, given other pictures."""

import pytest
import skimage.data
import torch

from lmm_torch import data, models, vessels
from lmm_torch.cli import main


@pytest.mark.parametrize("name", ["chelsea", "camera", "coffee", "astronaut"])
def test_a_picture_of_no_retina_is_refused(name, tmp_path, capsys):
    pixels = torch.from_numpy(getattr(skimage.data, name)())
    data.write_image(pixels.reshape(*pixels.shape[:2], -1).movedim(2, 0), tmp_path / "a.png")
    assert main(["segment", str(tmp_path / "a.png"), "--out", str(tmp_path / "out")]) == 1
    said = capsys.readouterr().err
    assert ("for retinas" in said, "--mask" in said) == (True, False)
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("build", [vessels.NetSegmenter, vessels.ProbeSegmenter])
def test_an_angiogram_is_inverted_and_it_is_said(build):
    ((image, target),) = data.SyntheticVessels(1, 200)
    grey = image.data[1:2]
    with pytest.warns(UserWarning, match="inverted"):
        found = build()(255 - grey, target["fov"]).mask
    assert torch.equal(found, build()(grey, target["fov"]).mask)


def test_pythons_default_net_is_the_commands():
    assert vessels.NetSegmenter().settings == models.shipped("fundus").settings


@pytest.mark.parametrize("flags", [[], ["--model=drive"], ["--model=probe"]], ids=str)
@pytest.mark.parametrize("suffix", ["png", "jpg"])
def test_evaluate_runs_no_model_of_retinas_on_masks(flags, suffix, run, folder):
    for mask in (folder / "masks").iterdir():
        data.write_image(data.read_image(mask), folder / f"found/{mask.stem}.{suffix}")
    status, out, messages = run("evaluate", folder / "found", "--labels", folder / "labels", *flags)
    assert (status, "mIoU" in out) == (1, False)
    assert ["it is a mask" in message for message in messages] == [True] * 3
