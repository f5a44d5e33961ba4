import onnxruntime
import pytest
import torch
from support import close

from lmm_torch import data, light, lip

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
both = pytest.mark.parametrize("local", [False, True])


def picture(*shape):
    return 0.3 + 0.3 * torch.rand(shape, dtype=torch.float64)


def exposed(image, c):
    return lip.to_image(lip.add(lip.from_image(image), c), image.dtype)


def disc(side):
    steps = torch.arange(side) - side / 2
    return torch.hypot(steps, steps[:, None]) < 0.45 * side


@both
@pytest.mark.parametrize("masked", [False, True])
def test_exposure_changes_nothing_up_to_the_border(local, masked):
    image, mask = picture(2, 3, 70, 70), disc(70) if masked else None
    relight = light.Relight.calibrate(image, mask, local)
    inside = ... if mask is None else (..., mask)
    for c in (230, -100):
        close(relight(exposed(image, c), mask)[inside], relight(image, mask)[inside])
    assert (relight(exposed(image, 230), mask) - image)[inside].abs().mean() < 0.03


def test_one_level_is_a_lip_difference_and_sum():
    lit, image = picture(1, 2, 9, 9), picture(1, 2, 9, 9) / 3
    reference, own = (lip.from_image(x).mean((2, 3), keepdim=True) for x in (lit, image))
    expected = lip.add(lip.subtract(lip.from_image(image), own), reference)
    close(light.Relight.calibrate(lit)(image), lip.to_image(expected, torch.float64), 1e-6)


def test_a_shadow_goes_without_a_halo():
    image = torch.full((1, 1, 120, 120), 0.6)
    image[..., 10::20, :] = 0.4
    rows, columns = torch.meshgrid(*[torch.arange(120)] * 2, indexing="ij")
    shaded = exposed(image, 200.0 * (columns + rows // 3 > 80))
    error = (light.Relight.calibrate(image, local=True)(shaded) - image).abs()
    # A blur would spoil a band as wide as the filter. Here less than one pixel in a row is off.
    assert (error > 0.01).sum() < 120


@both
def test_the_outside_is_left_alone_and_has_no_say(local):
    image, mask = picture(1, 3, 60, 60), disc(60)[None]
    other, relight = torch.where(mask, image, torch.rand_like(image)), light.Relight(3, local)
    close(relight(other, mask), torch.where(mask, relight(image, mask), other), 0)


@both
def test_black_clipped_and_empty_give_finite_values_and_gradients(local):
    image, mask = torch.rand(4, 3, 30, 30).round(), torch.rand(4, 30, 30) < 0.1
    image[0], image[1], mask[2] = 0, 1, False
    for region in (None, mask):
        result = light.Relight(3, local)(image.requires_grad_(), region)
        assert 0 <= result.min() <= result.max() <= 1
        assert torch.autograd.grad(result.sum(), image)[0].isfinite().all()


@both
def test_gradcheck(local):
    relight = light.Relight(1, local, 8)
    call = lambda x: relight(x, disc(9))  # noqa: E731
    assert torch.autograd.gradcheck(call, picture(1, 1, 9, 9).requires_grad_(), fast_mode=True)


def test_calibration_takes_batches_lists_and_datasets():
    dataset = data.SyntheticVessels(3, 40)
    images, masks = (
        torch.stack(x) for x in zip(*((i.data, t["fov"].data) for i, t in dataset), strict=True)
    )
    expected = light.Relight.calibrate(images, masks).reference
    for given in (
        (dataset,),
        (torch.utils.data.DataLoader(dataset, 2),),
        (iter(images), iter(masks)),
    ):
        close(light.Relight.calibrate(*given).reference, expected, 1e-5)
    for given, message in (
        (([],), "at least one"),
        ((images, masks[:2]), "as many"),
        ((images * 0,), "black"),
    ):
        with pytest.raises(ValueError, match=message):
            light.Relight.calibrate(*given)


def test_the_state_dict_holds_the_method():
    image, fresh = picture(1, 3, 30, 30), light.Relight()
    relight = light.Relight.calibrate(image, local=True, scale=20)
    fresh.load_state_dict(relight.state_dict())
    close(fresh(image), relight(image), 0)


@pytest.mark.slow
@both
def test_compile_and_onnx(local):
    image, mask = picture(1, 3, 40, 40).float(), disc(40)[None]
    relight = light.Relight.calibrate(image, local=local, scale=12).eval()
    expected = relight(image / 3, mask)
    torch.compiler.reset()
    close(
        torch.compile(relight, fullgraph=True, backend="aot_eager")(image / 3, mask), expected, 1e-4
    )
    graph = torch.onnx.export(relight, (image, mask), verbose=False).model_proto
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    (found,) = session.run(None, {"image": (image / 3).numpy(), "region": mask.numpy()})
    close(torch.from_numpy(found), expected, 1e-4)


def test_the_reference_is_the_geometric_mean_of_the_pictures_light():
    images = torch.tensor([0.1, 0.4]).view(2, 1, 1, 1).expand(2, 1, 4, 4)
    light_of = lip.transmittance(lip.from_image(images[:, 0, 0, 0]))
    close(
        lip.transmittance(light.Relight.calibrate(images).reference), [light_of.prod().sqrt()], 1e-5
    )


def test_a_picture_with_an_empty_region_does_not_calibrate():
    images = picture(2, 3, 8, 8)
    regions = torch.tensor([True, False]).view(2, 1, 1).expand(2, 8, 8)
    expected = light.Relight.calibrate(images[:1]).reference
    close(light.Relight.calibrate(images, regions).reference, expected, 1e-6)


def dim_16_bit_pair():
    scene = torch.full((1, 1, 32, 32), 0.2)
    scene[..., 16:] = 0.8
    return scene, *((scene * white).round().to(torch.uint16) for white in (65535, 655.35))


@pytest.mark.parametrize("first", [torch.nn.Identity(), light.Denoise()])
def test_16_bits_at_a_hundredth_of_the_light_come_back(first):
    scene, well_lit, dim = dim_16_bit_pair()
    close(light.Relight.calibrate(well_lit)(first(dim)), scene, 0.005)
    close(light.Relight.calibrate(scene)(dim), scene, 0.005)


def test_the_command_keeps_those_16_bits(run, tmp_path):
    scene, well_lit, dim = dim_16_bit_pair()
    data.write_image(well_lit[0], tmp_path / "lit.png")
    data.write_image(dim[0], tmp_path / "dim.png")
    run("relight", tmp_path / "dim.png", "--like", tmp_path / "lit.png", "--out", tmp_path / "out")
    close(data.read_image(tmp_path / "out/dim.png") / 65535, scene[0], 0.005)
