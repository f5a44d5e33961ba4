"""What all the light modules promise."""

import onnxruntime
import pytest
import torch
from support import close

from lmm_torch import light, lip, segmentation

MODULES = {
    "Denoise": lambda channels: light.Denoise(),
    "Deshadow": lambda channels: light.Deshadow(),
    "ContrastFront": light.ContrastFront,
    "ContrastStem": lambda channels: light.ContrastStem(channels, regional=True),
}
every = pytest.mark.parametrize("build", MODULES.values(), ids=MODULES)


def picture(channels, height, width):
    """Noisy and unevenly lit."""
    lit = torch.linspace(0.2, 1, width) * torch.linspace(1, 0.6, height)[:, None]
    return (0.4 + 0.3 * torch.rand(1, channels, height, width)) * lit


@every
@pytest.mark.parametrize("channels", [1, 3, 5])
def test_any_channels_and_16_bits(build, channels):
    levels = (picture(channels, 37, 50) * 65535).round()
    module = build(channels)
    found = module(levels.to(torch.uint16))
    assert found.shape[-2:] == (37, 50)
    close(found, module(levels / 65535), 2e-3)


@every
@pytest.mark.parametrize("level", [0, 0.3, 1])
@pytest.mark.parametrize("size", [(1, 1), (2, 3), (40, 40)])
def test_black_constant_and_tiny_pictures(build, level, size):
    image = torch.full((1, 3, *size), float(level), requires_grad=True)
    found = build(3)(image)
    found.sum().backward()
    assert found.isfinite().all()
    assert image.grad.isfinite().all()
    if isinstance(build(3), (light.Denoise, light.Deshadow)):
        close(found, image.detach(), 1e-4)


@every
def test_gradients(build):
    image = picture(3, 18, 20).double().requires_grad_()
    assert torch.autograd.gradcheck(build(3).double(), image, eps=1e-8, atol=1e-4, fast_mode=True)


@every
def test_each_picture_of_a_batch_is_on_its_own(build):
    first = picture(3, 32, 32)
    module = build(3)
    close(module(torch.cat([first, picture(3, 32, 32) ** 3]))[:1], module(first), 1e-4)


@every
def test_autocast_changes_nothing_and_a_cast_model_gets_its_dtype(build):
    image = picture(3, 32, 32)
    expected = build(3)(image)
    with torch.autocast("cpu"):
        close(build(3)(image), expected, 1e-4)
    assert build(3).bfloat16()(image.bfloat16()).dtype == torch.bfloat16


@every
def test_tiles_give_the_whole_result(build):
    module = build(3)
    head = torch.nn.Conv2d(getattr(module, "out_channels", 3), 1, 1)
    head.reach = 0
    net = torch.nn.Sequential(module, head).double()
    net.takes_any_size = True
    image = picture(3, 45, 1900)[0].double()
    image[..., 700:1000] /= 3
    whole = segmentation.Segmenter(net, tile=None)(image).score
    widths = set()
    net.register_forward_pre_hook(lambda _, inputs: widths.add(inputs[0].shape[-1]))
    close(segmentation.Segmenter(net, tile=400)(image).score, whole, 1e-6)
    assert max(widths) < 1500


@pytest.mark.slow
@every
def test_onnx(build):
    module = build(3).eval()
    image = picture(3, 37, 50)
    graph = torch.onnx.export(module, (picture(3, 37, 50),), verbose=False).model_proto
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    (found,) = session.run(None, {"image": image.numpy()})
    close(torch.from_numpy(found), module(image).detach(), 2e-3)


@pytest.mark.slow
def test_onnx_takes_any_size():
    module = light.Denoise().eval()
    sides = {2: torch.export.Dim.DYNAMIC, 3: torch.export.Dim.DYNAMIC}
    program = torch.onnx.export(
        module, (picture(3, 70, 90),), dynamic_shapes=(sides,), verbose=False
    )
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for image in (picture(3, 64, 48), picture(3, 101, 123)):
        (found,) = session.run(None, {"image": image.numpy()})
        close(torch.from_numpy(found), module(image).detach(), 2e-3)


def in_other_light(image, factor, c):
    return lip.to_image(lip.add(lip.scale(lip.from_image(image), factor), c), image.dtype)


@pytest.mark.parametrize("kind", [light.ContrastFront, light.ContrastStem])
@pytest.mark.parametrize("factor", [0.6, 1.7])
def test_the_law_of_contrast(kind, factor):
    image = (0.35 + 0.6 * picture(3, 40, 50)).double()
    exact = kind(denoise=False, floor=0).double()
    c = torch.tensor([20, 60, 90]).view(3, 1, 1)
    close(exact(in_other_light(image, factor, c)), exact(image), 1e-6)


@pytest.mark.parametrize("kind", [light.ContrastFront, light.ContrastStem])
def test_with_the_defaults_exposure_is_exact_and_contrast_nearly(kind):
    grey = 0.2 + 0.75 * torch.rand(1, 1, 64, 64).double()
    image = grey + 0.02 * torch.rand(1, 3, 64, 64)
    module = kind().double()
    expected = module(image)
    close(module(in_other_light(image, 1, 150)), expected, 1e-6)
    assert (module(in_other_light(image, 1.5, 50)) - expected).std() < 0.05 * expected.std()


@pytest.mark.parametrize("kind", [light.ContrastFront, light.ContrastStem])
def test_a_black_frame_does_not_fade_the_details(kind):
    image = 0.5 + 0.2 * torch.nn.functional.avg_pool2d(torch.randn(1, 1, 404, 404), 5, 1)
    framed = torch.nn.functional.pad(image, (16,) * 4)
    module = kind(1, denoise=False)
    plain, within = (module(x)[..., 150:250, 150:250].diff().std() for x in (image, framed))
    assert within > 0.5 * plain
