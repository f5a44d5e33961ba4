import gzip
import shutil

import PIL.Image
import pytest
import torch
from support import close
from torchvision import tv_tensors
from torchvision.transforms import v2

from lmm_torch import data, lip, vessels
from lmm_torch.data import transforms

LAYOUTS = {
    data.DRIVE: (
        "test/images/01_test.tif",
        "test/1st_manual/01_manual1.gif",
        "test/mask/01_test_mask.gif",
    ),
    data.STARE: ("stare-images/im0001.ppm.gz", "labels-ah/im0001.ah.ppm.gz"),
    data.CHASE_DB1: ("Image_01L.png", "Image_01L_1stHO.png"),
    data.HRF: ("images/01_h.PNG", "manual1/01_h.tif", "mask/01_h_mask.tif"),
    data.PlainFolder: ("Images/\u00e9 1.2.png", "labels/e\u0301 1.2.bmp"),
}


@pytest.mark.parametrize("kind", LAYOUTS)
def test_layouts_are_recognised(tmp_path, kind):
    image, target = data.SyntheticVessels()[0]
    for name, picture in zip(LAYOUTS[kind], (image, *target.values()), strict=False):
        path = tmp_path / name.removesuffix(".gz")
        data.write_image(picture, path)
        (path.parent / "Thumbs.db").touch()
        if name.endswith(".gz"):
            (tmp_path / name).write_bytes(gzip.compress(path.read_bytes()))
            path.unlink()
    dataset = data.open_dataset(
        tmp_path, transforms=v2.RandomHorizontalFlip(1), framing=vessels.FundusFraming()
    )
    assert (type(dataset), len(dataset)) == (kind, 1)
    found_image, found = dataset[0]
    assert torch.equal(found_image, image.flip(-1))
    assert torch.equal(found["label"], target["label"].flip(-1))
    assert (found["fov"] != target["fov"].flip(-1)).float().mean() < 0.01


def test_two_labels_for_one_image_are_refused(folder):
    shutil.copy(folder / "labels/a.png", folder / "labels/a.gif")
    with pytest.raises(data.FileError, match="several labels"):
        data.open_dataset(folder)[0]


@pytest.mark.parametrize(("name", "count"), [("STARE", 2), ("CHASE_DB1", 2), ("HRF", 3)])
def test_real_layouts(real_data, name, count):
    dataset = data.open_dataset(real_data / "samples" / name)
    assert (type(dataset).__name__, len(dataset)) == (name, count)
    _, target = dataset[0]
    assert 0.04 < target["label"].sum() / target["fov"].sum() < 0.2
    assert (target["label"] & ~target["fov"]).sum() < 0.01 * target["label"].sum()


def test_exposure_is_a_lip_sum():
    image = torch.rand(2, 3, 5, 6, dtype=torch.float64) * 0.9 + 0.1
    close(lip.from_image(transforms.Exposure(100)(image)), lip.add(lip.from_image(image), 100))
    rounded = lip.from_image(transforms.Exposure(100, rounding=True)(image))
    close(rounded, lip.add(lip.from_image(image), 100).floor())


def test_drift_and_radial_darkening():
    close(
        lip.from_image(transforms.LinearDrift(90, 90)(torch.ones(1, 4, 2)))[0, :, 1],
        [0, 30, 60, 90],
        1e-4,
    )
    image, target = data.SyntheticVessels()[0]
    radial = transforms.RadialDarkening(circle=vessels.fit_circle(target["fov"]), rounding=True)
    assert (radial(image) != vessels.darken(image, target["fov"])).float().mean() < 1e-3


def test_noise_grows_with_the_light():
    noisy = transforms.Exposure(0, noise=4)
    bright, dark = (255 * noisy(torch.full((1, 200, 200), level)).std() for level in (0.9, 0.05))
    assert (bright, dark) == pytest.approx(
        (4 * (1 / 1.1) ** 0.5, 4 * (0.15 / 1.1) ** 0.5), rel=0.03
    )


@pytest.mark.parametrize(
    "kind", [transforms.Exposure, transforms.RadialDarkening, transforms.LinearDrift]
)
def test_masks_are_left_alone(kind):
    image, target = data.SyntheticVessels()[0]
    changed, same = v2.Compose([kind((100, 200), rounding=True, noise=1)])(image, target)
    assert (type(changed), changed.dtype) == (tv_tensors.Image, torch.uint8)
    assert changed.float().mean() < 0.9 * image.float().mean()
    assert same["label"] is target["label"]
    assert isinstance(kind()(PIL.Image.new("RGB", (4, 4))), PIL.Image.Image)
    with pytest.raises(ValueError, match="strength"):
        kind(256)


def test_a_plain_tensor_beside_an_image_is_not_an_image():
    image, _ = data.SyntheticVessels()[0]
    classes = torch.tensor([3, 7])
    assert transforms.Exposure()(image, classes)[1] is classes
    assert transforms.Exposure()(image.data, classes)[1] is classes
