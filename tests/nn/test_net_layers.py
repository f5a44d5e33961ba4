"""SMorph, DilationTranspose, MaxPlus and summed channels, against naive loops."""

import itertools
import math

import onnxruntime
import pytest
import torch
from support import INF, close, image
from torch.func import functional_call

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import lip, nn, probes

scales = pytest.mark.parametrize("M", [256, INF])
axes = pytest.mark.parametrize("axes", [1, 2, 3])


def scrambled(layer):
    for parameter in layer.double().parameters():
        parameter.data.normal_(0, 0.2)
    return layer


def naive_smorph(layer, f):
    unit = 1 if layer.M == INF else layer.M
    u = lip.xi(f, layer.M) / unit
    depth = layer.weight.shape[1]
    found = f.new_empty(len(f), layer.out_channels, *f.shape[2:])
    for out, *at in itertools.product(*map(range, found.shape[1:])):
        alpha = layer.alpha[out]
        first = out // (layer.out_channels // layer.groups) * depth
        terms = []
        for channel, *tap in itertools.product(*map(range, layer.weight.shape[1:])):
            pixel = [x + h - 1 for x, h in zip(at, tap, strict=True)]
            if all(0 <= x < n for x, n in zip(pixel, f.shape[2:], strict=True)):
                height = alpha.tanh() * layer.weight[out, channel, *tap]
                terms.append(u[:, first + channel, *pixel] + height)
        terms = torch.stack(terms)
        found[:, out, *at] = (terms * (alpha * terms).softmax(0)).sum(0)
    return found


@scales
@axes
def test_smorph_is_hermarys_formula(M, axes):
    layer = scrambled(nn.SMorph(4, 4, (3,) * axes, groups=2, M=M)).requires_grad_(False)
    layer.hardness.data = torch.tensor([-5.0, -1, 0, 3]).double()
    unit = 1 if M == INF else M
    f = image(2, 4, *(3,) * axes) * unit / 256
    close(lip.xi(layer(f), M) / unit, naive_smorph(layer, f), 1e-3)


@pytest.mark.parametrize("mode", ["ignore", "replicate"])
def test_smorph_commutes_with_exposure(mode):
    layer = scrambled(nn.SMorph(2, 3, 3, padding_mode=mode))
    layer.hardness.data *= 10
    f = image(2, 2, 6, 7)
    close(layer(lip.add(f, 170)), lip.add(layer(f), 170), 1e-8)


@pytest.mark.parametrize("operator", [F.dilation, F.erosion])
def test_smorph_learns_which_operator_it_is(operator):
    layer = nn.SMorph(1, 1, 3)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(300):
        f = torch.rand(4, 1, 12, 12) * 200
        error = (layer(f) - operator(f, probes.diamond(1))).abs().mean()
        optimizer.zero_grad()
        error.backward()
        optimizer.step()
    assert error < 4
    assert (layer.alpha.item() > 0) == (operator is F.dilation)


@scales
@axes
@pytest.mark.parametrize("kind", [nn.Dilation, nn.Erosion, nn.SMorph])
def test_a_sum_is_that_of_each_channel_alone(M, axes, kind):
    layer = scrambled(kind(4, 6, (3,) * axes, groups=2, M=M, merge="sum"))
    f = image(2, 4, *(5,) * axes) / 4
    expected = torch.zeros(2, 6, *(5,) * axes).double()
    for out, channel in itertools.product(range(6), range(2)):
        single = kind(1, 1, (3,) * axes, M=M).double()
        single.weight.data[0, 0] = layer.weight.data[out, channel]
        if kind is nn.SMorph:
            single.hardness.data[0] = layer.hardness.data[out]
        expected[:, out] += lip.xi(single(f[:, out // 3 * 2 + channel, None])[:, 0].detach(), M)
    close(layer(f).detach(), lip.xi_inverse(expected, M), 1e-8)
    close(layer(f[0]), layer(f)[0])


@pytest.mark.parametrize("kind", [nn.Dilation, nn.SMorph])
def test_a_sum_keeps_nothing_per_pair_of_channels(kind):
    f = torch.rand(2, 16, 20, 20, requires_grad=True)
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: kept.append(x.numel()) or x, lambda x: x
    ):
        kind(16, 16, 3, M=INF, merge="sum")(f)
    assert sum(kept) < 5 * f.numel()


@scales
@axes
@pytest.mark.parametrize(
    ("side", "stride", "padding", "extra", "rate"),
    [(2, 2, 0, 0, 1), (3, 2, 1, 1, 1), (2, 3, 2, 0, 1), (3, 1, 1, 1, 2)],
)
def test_a_transpose_stamps_each_pixel(M, axes, side, stride, padding, extra, rate):
    arguments = (4, 2, (side,) * axes, stride, padding, extra, 2, False, rate)
    layer = scrambled(nn.DilationTranspose(*arguments, M=M)).requires_grad_(False)
    f = image(2, 4, *(3,) * axes)
    shape = getattr(torch.nn, f"ConvTranspose{axes}d")(*arguments)(f.float()).shape
    expected = torch.full(shape, -INF).double()
    bank = layer.probe
    for out, channel, *tap in itertools.product(*map(range, bank.shape)):
        stamps = lip.add(f[:, 2 * out + channel], bank[out, channel, *tap], M)
        for at in itertools.product(range(3), repeat=axes):
            to = [x * stride - padding + h * rate for x, h in zip(at, tap, strict=True)]
            if all(0 <= x < shape[-1] for x in to):
                expected[:, out, *to] = expected[:, out, *to].maximum(stamps[:, *at])
    close(layer(f), expected.nan_to_num(neginf=0), 1e-8)


def test_a_flat_transpose_repeats_pixels_and_takes_an_output_size():
    f = torch.rand(2, 3, 4, 5) * 255
    repeated = nn.DilationTranspose(3, 3, 2, stride=2, groups=3, init="flat")(f)
    close(repeated, f.repeat_interleave(2, 2).repeat_interleave(2, 3), 1e-5)
    layer = nn.DilationTranspose(3, 3, 3, 2, 1)
    assert layer(f, output_size=(8, 9)).shape == (2, 3, 8, 9)
    with pytest.raises(ValueError, match="output_size"):
        layer(f, output_size=(9, 9))


@pytest.mark.parametrize("leading", [(), (7,), (2, 3), (0,)])
def test_max_plus_is_its_formula(leading):
    layer = scrambled(nn.MaxPlus(5, 4))
    x = torch.randn(*leading, 5).double()
    terms = x[..., None, :] + layer.weight
    close(layer(x), terms.amax(-1))
    nn.set_temperature(layer, 0.5)
    close(layer(x), (2 * terms).logsumexp(-1) / 2, 1e-6)
    with pytest.raises(ValueError, match="expected 5 features"):
        layer(torch.rand(2, 4))


LAYERS = {
    "SMorph": lambda: nn.SMorph(2, 2, 2, groups=2, M=256),
    "summed SMorph": lambda: nn.SMorph(2, 1, (1, 2), merge="sum", M=INF),
    "summed": lambda: nn.Erosion(2, 3, 3, merge="sum", M=INF),
    "transpose": lambda: nn.DilationTranspose(2, 2, 3, 2, 1, 1, M=256),
    "MaxPlus": lambda: nn.MaxPlus(6, 3),
}
every = pytest.mark.parametrize("build", LAYERS.values(), ids=LAYERS)


@every
def test_gradients(build):
    layer = scrambled(build())
    names, values = zip(*layer.named_parameters(), strict=True)

    def call(f, *parameters):
        return functional_call(layer, dict(zip(names, parameters, strict=True)), (f,))

    f = torch.rand(2, 2, 5, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(call, (f, *values), fast_mode=True)


@every
def test_autocast_half_and_meta(build):
    layer = build()
    f = torch.rand(2, 2, 5, 6).bfloat16()
    expected = layer(f.float())
    with torch.autocast("cpu"):
        close(layer(f), expected, 1e-4)
    assert layer.bfloat16()(f).dtype == torch.bfloat16
    assert layer.to("meta")(f.to("meta")).shape == expected.shape


@every
def test_the_device_agrees_with_the_reference(build, device):
    layer = build()
    f = torch.rand(2, 2, 5, 6)
    with lmm_torch.backend("reference"):
        expected = layer(f)
    close(layer.to(device)(f.to(device)).cpu(), expected, 5e-3)


@pytest.mark.slow
@every
def test_compile_and_onnx(build):
    layer = build().eval()
    f = torch.rand(2, 2, 5, 6)
    expected = layer(f)
    (gradient,) = torch.autograd.grad(expected.sum(), layer.weight)
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")(f)
    close(compiled, expected, 5e-3)
    close(torch.autograd.grad(compiled.sum(), layer.weight)[0], gradient, 5e-2)
    graph = torch.onnx.export(layer, (f,), input_names=["f"], verbose=False).model_proto
    (found,) = onnxruntime.InferenceSession(graph.SerializeToString()).run(None, {"f": f.numpy()})
    close(torch.from_numpy(found), expected.detach(), 5e-3)


@pytest.mark.parametrize("M", [256, INF])
@pytest.mark.parametrize("damaged", [None, -INF, float("nan")])
def test_a_wide_dense_layer_gives_the_broadcast_sum(M, damaged):
    layer = nn.MaxPlus(150, 37, M=M).double()
    x = (200 * torch.rand(2, 3, 150)).double()
    if damaged is not None:
        x[0, 1, 7:] = damaged
    x.requires_grad_()
    unit = 1 if M == INF else M
    expected = lip.xi_inverse((lip.xi(x, M)[..., None, :] + unit * layer.weight).amax(-1), M)
    close(layer(x), expected)
    if damaged is None:
        grads = [torch.autograd.grad(y.sum(), (x, layer.weight)) for y in (layer(x), expected)]
        close(grads[0][0], grads[1][0])
        close(grads[0][1], grads[1][1])


@pytest.mark.parametrize("M", [256, math.inf])
@pytest.mark.parametrize("kernel", [(3,), (2, 3), (3, 2, 2)])
def test_stamps_that_do_not_overlap_are_a_kronecker_sum(kernel, M):
    layer = nn.DilationTranspose(2, 4, kernel, kernel, groups=2, M=M).double()
    f = (200 * torch.rand(3, 2, *(4, 3, 5)[: len(kernel)])).double().requires_grad_()
    pixels = torch.kron(f, f.new_ones(1, 2, *kernel))
    expected = lip.add(pixels, layer.probe[:, 0].tile(f.shape[2:]), M)
    close(layer(f), expected)
    close(layer(f[0]), expected[0])
    found, wanted = (
        torch.autograd.grad(x.square().sum(), (f, layer.weight)) for x in (layer(f), expected)
    )
    torch.testing.assert_close(found, wanted)
