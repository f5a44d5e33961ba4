"""Layers on positions and orientations: their definitions, and that they turn with a picture."""

import itertools
import math

import pytest
import torch
from scipy import ndimage
from support import close

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import lip, nn, plot, probes


def stack(orientations=8):
    net = torch.nn.Sequential(
        nn.Lift(1, 4, 7, orientations),
        torch.nn.BatchNorm3d(4),
        nn.OrientedDilation(4, 5, orientations),
        torch.nn.Conv3d(4, 4, 1),
        nn.OrientedErosion(4, 3, orientations, dilation=2),
        nn.OrientationPool(),
    )
    for parameter in net.parameters():
        parameter.data += 0.02 * torch.randn_like(parameter)
    return net


def picture(*size):
    return 40 + 200 * torch.rand(2, 1, *size)


@pytest.mark.parametrize("orientations", [4, 8, 12])
def test_a_right_angle_is_exact_and_exposure_cancels(orientations):
    net, f = stack(orientations).double(), picture(13, 17).double()
    features = net[:-1](f)
    assert features.std(2).mean() > 0.01
    expected = features.rot90(1, (3, 4)).roll(orientations // 4, 2)
    close(net[:-1](f.rot90(1, (2, 3))), expected)
    close(net(lip.add(f, 200)), net(f), 1e-8)


def test_other_angles_err_by_under_a_quarter_of_the_spread():
    smooth = torch.from_numpy(ndimage.gaussian_filter(torch.randn(96, 96).numpy(), 3))
    f = 120 + 25 * smooth / smooth.std()
    net = stack().eval()
    with torch.no_grad():
        found = net(
            torch.from_numpy(ndimage.rotate(f, 45, reshape=False, mode="reflect"))[None, None]
        )
        expected = ndimage.rotate(net(f[None, None]), 45, (3, 2), reshape=False)
    found, expected = (torch.as_tensor(x)[0, :, 26:70, 26:70] for x in (found, expected))
    assert ((found - expected).std((1, 2)) / expected.std((1, 2))).max() < 0.25


def test_a_lift_by_its_definition():
    layer, f = nn.Lift(2, 4, 5).double(), picture(9, 11).double().view(1, 2, 9, 11)
    found = layer(f)
    for channel, n in itertools.product(range(4), range(8)):
        own, b = f[0, channel // 2], layer.turned_probes[channel, n]
        filtered = F.dilation(own, b) if channel % 2 else F.erosion(own, probes.reflect(b))
        close(found[0, channel, n], (lip.xi(filtered) - lip.xi(own)) / 256)


def test_a_dilation_by_its_definition_and_its_adjoint():
    dilation, erosion = nn.OrientedDilation(2, 5, 6).double(), nn.OrientedErosion(2, 5, 6).double()
    dilation.weight.data += torch.rand(2, 1, 5, 5)
    erosion.load_state_dict(dilation.state_dict())
    x = torch.randn(1, 2, 6, 7, 9).double()
    found = dilation(x)
    for channel, n in itertools.product(range(2), range(6)):
        terms = [
            F.dilation(x[0, channel, m % 6], dilation.turned_probes[channel, m % 6], M=math.inf)
            + dilation.across[channel, n - m + 1]
            for m in (n - 1, n, n + 1)
        ]
        close(found[0, channel, n], torch.stack(terms).amax(0))
    close(dilation(erosion(found)), found)
    assert (erosion(found) >= x - 1e-9).all()


def with_gradients(layer, x, create_graph=False):
    found = layer(x)
    flow = torch.randn(found.shape, generator=torch.Generator().manual_seed(0)).to(found)
    return found, *torch.autograd.grad(found, [x, *layer.parameters()], flow, None, create_graph)


@pytest.mark.parametrize("size", [(1, 1), (3, 2), (7, 8), (5, 41), (70, 33)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.Lift(3, 6, 7, 6, dilation=2),
        lambda: nn.OrientedDilation(3, 5, 6),
        lambda: nn.OrientedErosion(3, 5, 6, dilation=3),
        nn.OrientationPool,
    ],
)
def test_the_fused_kernel_agrees_with_plain_torch(build, dtype, size):
    layer = build().to(dtype)
    for parameter in layer.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    is_lift = isinstance(layer, nn.Lift)
    x = 40 + 200 * torch.rand(2, 3, *size) if is_lift else torch.randn(2, 3, 6, *size)
    x = x.to(dtype).requires_grad_()
    with lmm_torch.backend("reference"):
        expected = with_gradients(layer, x)
    for create_graph in (False, True):
        for found, wanted in zip(with_gradients(layer, x, create_graph), expected, strict=True):
            close(found, wanted, 1e-3)
    with torch.no_grad():
        close(layer(x), expected[0], 1e-5)


def test_a_nan_reaches_its_neighbours_only():
    x = torch.randn(1, 1, 8, 5, 5)
    x[0, 0, 0, 0, 0] = math.nan
    assert nn.OrientedDilation(1, 3)(x).isnan().sum() == 3 * 4


def test_every_probe_learns_under_autocast_and_annealing():
    net = stack()
    nn.anneal_temperature(net, 0.2)
    with torch.autocast("cpu", torch.bfloat16):
        net(picture(12, 12).round().clamp(min=100) + 16).square().mean().backward()
    for name in nn.no_weight_decay(net):
        grad = net.get_parameter(name).grad
        assert grad.isfinite().all()
        assert grad.any()


def test_probes_are_drawn_by_orientation():
    figure = plot.net(stack())
    assert figure.axes[0].images[0].get_array().shape == (4 * 8 - 1, 8 * 8 - 1)


@pytest.mark.slow
def test_it_compiles_and_exports(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    net, f = stack(4).eval(), picture(12, 14)
    close(torch.compile(net, backend="aot_eager", fullgraph=True)(f), net(f), 1e-4)
    close(torch.fx.symbolic_trace(net)(f), net(f), 0)
    torch.onnx.export(net, (f,), tmp_path / "net.onnx", input_names=["f"], dynamo=True)
    (found,) = onnxruntime.InferenceSession(tmp_path / "net.onnx").run(None, {"f": f.numpy()})
    close(torch.from_numpy(found), net(f), 1e-4)


def test_bad_shapes():
    with pytest.raises(ValueError, match="odd kernel_size"):
        nn.Lift(1, 4, 6)
    with pytest.raises(ValueError, match=r"\(N, 4, 8, H, W\)"):
        nn.OrientedDilation(4, 3)(torch.rand(1, 4, 6, 5, 5))
    with pytest.raises(ValueError, match="orientations, H, W"):
        nn.OrientationPool()(torch.rand(1, 4, 5, 5))
    with pytest.raises(ValueError, match="ToLIP"):
        nn.Lift(1, 4, 3)(torch.rand(1, 1, 5, 5))


@pytest.mark.parametrize("kind", [nn.Dilation, nn.TopHat, nn.BumpDetector])
def test_any_probe_turns_with_its_support(kind):
    layer = nn.parametrizations.turned(kind(1, 16, 7), 8)
    first = layer.parametrizations.weight.original
    assert first.numel() == layer.weight.numel() // 8
    f = picture(11, 13)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    layer(f).square().mean().backward()
    optimizer.step()
    found = layer(f).unflatten(1, (2, 8))
    close(layer(f.rot90(1, (2, 3))).unflatten(1, (2, 8)), found.rot90(1, (3, 4)).roll(2, 2), 1e-4)
    assert not torch.allclose(found[:, :, 0], found[:, :, 1])


def test_a_slope_turns_into_a_slope():
    y, x = torch.meshgrid([torch.arange(-4.0, 5)] * 2, indexing="ij")
    layer = nn.Dilation.from_probe(x.expand(8, 1, 9, 9), groups=1, M=math.inf)
    found = nn.parametrizations.turned(layer, 8).probe[1, 0]
    close(found[2:7, 2:7], ((x - y) / math.sqrt(2))[2:7, 2:7], 1e-5)
    assert found[0, 0] == -math.inf
