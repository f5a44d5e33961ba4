"""The unrolled workers against plain torch, over probes, strides, layouts and vector widths."""

import math

import pytest
import torch
from support import close, image, probe, with_gradients

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import nn
from lmm_torch._kernels.cpu import schedule, transposing

GEOMETRIES = [
    ((3, 3), {}),
    ((3, 3), {"stride": 2}),
    ((2, 4), {"stride": (1, 3), "padding": (1, 2), "dilation_rate": (2, 1)}),
    ((2, 3, 2), {"dilation_rate": 2}),
    ((5,), {"padding": "valid"}),
]


@pytest.fixture(params=[64, 32], ids=["AVX-512", "AVX2"])
def kinds(request, monkeypatch):
    """The kinds of worker that have run. LLVM lowers either width to what this CPU has."""
    seen = set()
    worker_from = schedule.worker_from

    def watched(describe, job, form):
        seen.add((form.kind, form.is_backward))
        return worker_from(describe, job, form)

    monkeypatch.setattr(schedule, "worker_from", watched)
    for module in (schedule, transposing):
        monkeypatch.setattr(module, "REGISTER_BYTES", request.param)
    schedule.plan_for.cache_clear()
    yield seen
    schedule.plan_for.cache_clear()


def both_ways(operator, f, b, tolerance, **options):
    for laid_out in (f, f.movedim(1, -1).contiguous().movedim(-1, 1)):
        found = with_gradients(operator, laid_out, b, **options)
        with lmm_torch.backend("reference"):
            expected = with_gradients(operator, f, b, **options)
        for ours, theirs in zip(found, expected, strict=True):
            close(ours, theirs, tolerance * max(theirs.nan_to_num(0, 0, 0).abs().max().item(), 1))


def operands(kernel, depth=1, dtype=torch.float32):
    size = (5, 6, 21)[-len(kernel) :]
    return image(2, 19 if depth == 1 else depth, *size, dtype=dtype), probe(
        19, depth, *kernel, dtype=dtype
    )


@pytest.mark.parametrize(("kernel", "options"), GEOMETRIES)
@pytest.mark.parametrize(("operator", "M"), [(F.dilation, math.inf), (F.erosion, 256)])
def test_hard(kinds, kernel, options, operator, M):
    f, b = operands(kernel)
    # Whole numbers give ties.
    both_ways(operator, (f / 50).round(), (b / 20).round(), 1e-6, groups=19, M=M, **options)
    assert kinds == {("hard", False), ("hard", True)}


@pytest.mark.parametrize(
    ("size", "kernel", "options"),
    [
        ((7, 7), (3, 3), {}),
        ((301, 19), (3, 3), {}),
        ((95, 90), (3, 3), {"stride": 2}),
        ((900, 3), (2, 1), {"stride": (5, 1), "padding": "valid"}),
        ((31, 9, 18), (3, 3, 3), {}),
    ],
)
def test_maps_that_are_transposed_a_band_at_a_time(kinds, size, kernel, options):
    f, b = image(2, 35, *size, dtype=torch.float32), probe(35, 1, *kernel, dtype=torch.float32)
    b = b.nan_to_num(0, 0, 0)
    both_ways(F.erosion, f, b, 1e-5, groups=35, M=256, **options)
    assert kinds == {("hard", False), ("hard", True)}
    f.view(-1)[-4] = 300
    with pytest.raises(ValueError, match="above M"):
        F.erosion(f.requires_grad_(), b, groups=35, M=256, **options)


@pytest.mark.parametrize(("kernel", "options"), GEOMETRIES[:4])
@pytest.mark.parametrize(("operator", "M"), [(F.erosion, math.inf), (F.dilation, 256)])
def test_dense(kinds, kernel, options, operator, M):
    both_ways(operator, *operands(kernel, 3), 1e-6, groups=1, M=M, **options)
    assert kinds == {("hard", False)}


@pytest.mark.parametrize(("kernel", "options"), GEOMETRIES[:3])
@pytest.mark.parametrize("operator", [F.dilation, F.erosion])
@pytest.mark.parametrize(
    ("temperature", "kind"), [(20.0, "factored_soft"), (0.5, "soft"), (1e-6, "soft")]
)
def test_soft(kinds, kernel, options, operator, temperature, kind):
    options = {"groups": 19, "M": math.inf, "temperature": temperature, **options}
    f, b = operands(kernel)
    both_ways(operator, f, b.nan_to_num(0, 0, 0) if kind != "soft" else b, 1e-5, **options)
    assert {(kind, False), (kind, True)} <= kinds


@pytest.mark.parametrize("level", [-70, -65, 65, 70])
@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_factors_at_the_ends_of_their_range(kinds, level, size):
    f = torch.rand(1, 16, 5, 5) - 0.5
    f[..., :2, :] += level
    f[..., 3:, :] -= level
    b = torch.rand(16, 1, 3, 3) / 4

    def operator(f, b):
        return size * F.dilation(f, b, groups=16, M=math.inf, temperature=1.0)

    found = with_gradients(operator, f, b)
    with lmm_torch.backend("reference"):
        expected = with_gradients(operator, f, b)
    for ours, theirs in zip(found, expected, strict=True):
        close(ours / size, theirs / size, 1e-4)
    assert ("factored_soft" if abs(level) < 66 else "soft", True) in kinds


@pytest.mark.parametrize(("kernel", "options"), GEOMETRIES[:4])
@pytest.mark.parametrize("kind", [nn.Dilation, nn.Erosion])
def test_summed(kinds, kernel, options, kind):
    layer = kind(3, 24, kernel, merge="sum", M=math.inf, **options)

    def operator(f, weight):
        return torch.func.functional_call(layer, {"weight": weight}, f)

    both_ways(operator, operands(kernel, 3)[0] / 250, layer.weight.detach(), 1e-5)
    assert {("sum", False), ("shares", False)} <= kinds


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        ((2, 2), {"stride": 2}),
        ((3, 3), {"stride": 2, "padding": 1, "output_padding": 1}),
        ((2, 3), {"stride": (3, 1), "dilation": (1, 2)}),
        ((2, 2, 2), {"stride": (1, 2, 3)}),
    ],
)
@pytest.mark.parametrize("M", [math.inf, 256])
def test_stamps(kinds, kernel, options, M):
    f, b = operands(kernel)
    layer = nn.DilationTranspose(19, 19, kernel, groups=19, M=M, support=b.isfinite(), **options)

    def operator(f, weight):
        return torch.func.functional_call(layer, {"weight": weight}, f)

    # Whole numbers give ties.
    both_ways(operator, (f / 50).round(), (b / 60).round().nan_to_num(0, 0, 0), 1e-5)
    assert kinds == {("hard", False), ("hard", True)}


def test_stamps_have_second_derivatives(kinds):
    layer = nn.DilationTranspose(16, 16, 2, 2, groups=16, M=256).double()
    assert torch.autograd.gradgradcheck(layer, image(1, 16, 2, 2).requires_grad_(), fast_mode=True)
    assert ("hard", False) in kinds


@pytest.mark.parametrize(("kernel", "options"), GEOMETRIES[:2])
@pytest.mark.parametrize("depth", [1, 3])
def test_bfloat16_is_read_and_rounded_as_torch_converts_it(kinds, kernel, options, depth):
    f, b = operands(kernel, depth)
    upstream = torch.randint(-999, 999, (2, 19, 6, 21)).float()
    upstream[0, 0, 0, 0] = math.nan

    def step(convert, f):
        leaves = [x.detach().requires_grad_() for x in (f, b)]
        y = F.erosion(
            convert(leaves[0]), leaves[1], groups=f.shape[1] // depth, M=math.inf, **options
        )
        return y, *torch.autograd.grad(y, leaves, upstream[..., : y.shape[2], : y.shape[3]])

    for layout in (torch.contiguous_format, torch.channels_last):
        half = f.to(torch.bfloat16, memory_format=layout)
        found, expected = (step(each, half) for each in (torch.Tensor.bfloat16, torch.Tensor.float))
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    assert ("hard", False) in kinds


def test_a_sum_has_second_derivatives(kinds):
    layer = nn.Dilation(2, 16, 2, merge="sum", M=math.inf).double()
    assert torch.autograd.gradgradcheck(layer, image(1, 2, 2, 4).requires_grad_(), fast_mode=True)
    assert ("sum", False) in kinds


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize(("alpha", "kind"), [(9, "factored_mean"), (40, "mean")])
def test_the_weighted_mean_by_its_definition(kinds, stride, alpha, kind):
    f, b = operands((3, 3))
    # No window is empty.
    b[..., 1, 1] = 0
    given = [x.requires_grad_() for x in (f / 100, b / 100, torch.linspace(-alpha, alpha, 19))]
    found = F.smooth_morphology(*given, groups=19, M=math.inf, stride=stride)
    f, b, alpha = (x.double() for x in given)
    windows = (
        torch.nn.functional.pad(f, (1,) * 4, value=math.nan)
        .unfold(2, 3, stride)
        .unfold(3, 3, stride)
    )
    terms = (windows + b[:, :, None]).flatten(-2)
    finite = terms.nan_to_num(0, 0, 0)
    weights = (
        (alpha.view(-1, 1, 1, 1) * finite).masked_fill(~terms.isfinite(), -math.inf).softmax(-1)
    )
    expected = (weights * finite).sum(-1)
    close(found, expected, 1e-5)
    upstream = torch.randn_like(found)
    for ours, theirs in zip(
        *(torch.autograd.grad(y, given, upstream) for y in (found, expected)), strict=True
    ):
        close(ours, theirs, 1e-4)
    assert {(kind, False), (kind, True)} <= kinds


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
@pytest.mark.parametrize("temperature", [0, 5.0])
def test_a_pixel_that_is_not_finite_is_noticed_anywhere(value, temperature):
    for place in (0, 777, -1):
        f, b = operands((3, 3))
        f.view(-1)[place] = value
        both_ways(F.dilation, f, b, 1e-5, groups=19, M=math.inf, temperature=temperature)


@pytest.mark.usefixtures("kinds")
@pytest.mark.parametrize(
    "shape", [(2, 19, 1, 7, 9), (3, 5, 2, 3, 1), (1, 64, 1, 40, 41), (2, 3, 1, 9, 9)]
)
def test_transposing_changes_only_the_strides(shape):
    maps = torch.rand(shape)
    last = transposing.channels_last(maps)
    first = transposing.channels_first(last)
    assert (last.stride(1), first.is_contiguous()) == (1, True)
    assert last.equal(maps)
    assert first.equal(maps)
