"""The Triton kernels: interpreted on tiny cases, or with ``--device cuda`` on a GPU."""

import warnings

import oracle
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import INF, close, image, probe, python, seeds, sprinkle, with_gradients

import lmm_torch
from lmm_torch import _table, light, lip, nn, probes
from lmm_torch import functional as F
from lmm_torch._kernels.dispatch import backends
from lmm_torch._kernels.terms import Probe, Rank, Selection
from lmm_torch._kernels.window import Window

pytest.importorskip("triton")
guard = pytest.importorskip("lmm_torch._kernels.gpu.guard")
NAN = float("nan")
OWN = {"rank_min": {"k": 2}, "asplund_distance": {"tolerance": 0.7}, "quantile": {"q": 0.7}}


@pytest.fixture
def on_triton(device):
    """Call an operator on the device, and bring its results back."""

    def call(operator, *operands, **options):
        moved = [x.to(device) if isinstance(x, torch.Tensor) else x for x in operands]
        with lmm_torch.backend("triton"):
            found = operator(*moved, **options)
        return found.cpu() if isinstance(found, torch.Tensor) else [x.cpu() for x in found]

    return call


@pytest.fixture
def kernels():
    from lmm_torch._kernels.gpu import selection

    return selection


@pytest.fixture
def untried(monkeypatch):
    monkeypatch.setattr(guard, "verdicts", {})
    monkeypatch.setattr(backends, "_is_gpu", lambda tensor: True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dilation", "erosion", "top_hat", "gradient", *OWN])
@settings(max_examples=5)
@given(seed=seeds, M=st.sampled_from([256, INF]), mode=st.sampled_from(["ignore", "reflect"]))
def test_operator_is_its_definition(on_triton, name, seed, M, mode):
    torch.manual_seed(seed)
    axes = 1 + seed % 3
    f, b = sprinkle(image(*(2, 3, 6)[-axes:]), [M, -INF]), probe(*(1, 2, 3)[-axes:], holes=0)
    options = {"M": M, "padding_mode": mode, "dilation_rate": 1 + seed % 2, **OWN.get(name, {})}
    close(on_triton(getattr(F, name), f, b, **options), getattr(oracle, name)(f, b, **options))


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seeds,
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([(256, 0), (INF, 0), (INF, 1.5)]),
    st.sampled_from([1, 1, 3]),
    st.sampled_from([F.rank_max, F.rank_min]),
)
def test_ties_and_oddities_follow_the_reference(on_triton, seed, dtype, scale, k, operator):
    torch.manual_seed(seed)
    (M, temperature), axes, (groups, depth) = scale, 1 + seed % 3, [(1, 2), (2, 1)][seed % 2]
    f = 32 * torch.randint(4, (2, 2, *(2, 3, 7)[-axes:])).to(dtype)
    f = sprinkle(f, [NAN, M, -INF], 0.03).movedim(1, -1).contiguous().movedim(-1, 1)
    bank = 32 * torch.randint(3, (2, depth, *[(4,), (2, 2), (2, 1, 2)][axes - 1])).to(dtype)
    bank.view(-1)[1] = -INF
    stride, rate = torch.randint(1, 3, (2, axes)).tolist()
    options = {"M": M, "groups": groups, "stride": stride, "dilation_rate": rate}
    options["temperature"] = temperature
    ours = on_triton(with_gradients, operator, f, bank, k, **options)
    with lmm_torch.backend("reference"):
        theirs = with_gradients(operator, f, bank, k, **options)
    close(ours[0], theirs[0], 1e-5 if temperature else 0)
    for pair in zip(ours[1:], theirs[1:], strict=True):
        close(*pair, 0 if M == INF and not temperature else 1e-5)


def test_laws(on_triton):
    f, b = image(4, 5), probe(2, 3)
    opened = on_triton(F.opening, f, b)
    close(on_triton(F.opening, opened, b), opened)
    assert (opened <= f + 1e-9).all()
    close(on_triton(F.top_hat, lip.add(f, 200), b), lip.subtract(f, opened), 1e-7)
    dual = on_triton(F.dilation, lip.negate(f), probes.reflect(b))
    close(on_triton(F.erosion, f, b), lip.negate(dual), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"M": INF, "stride": 2}, {"temperature": 9.0}], ids=str)
@pytest.mark.parametrize("operator", [F.erosion, F.median])
def test_gradcheck(on_triton, operator, options):
    operands = image(3, 4).requires_grad_(), probe(2, 2, holes=0).requires_grad_()
    call = lambda f, b: on_triton(operator, f, b, **options)  # noqa: E731
    assert torch.autograd.gradcheck(call, operands, fast_mode=True)


def test_several_blocks_share_few_sums_and_repeat_exactly(on_triton, kernels, monkeypatch):
    monkeypatch.setattr(kernels, "_PROGRAMS", 2)
    f, b = image(3, 210, dtype=torch.float32), probe(3, holes=0, dtype=torch.float32)
    torch.use_deterministic_algorithms(True)
    try:
        first, second = (on_triton(with_gradients, F.dilation, f, b) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(map(torch.equal, first, second))
    for pair in zip(first, with_gradients(F.dilation, f, b), strict=True):
        close(*pair, 1e-4)


def test_offsets_past_two_to_the_31(kernels, device):
    # Only the two pages that are touched take memory on a CPU.
    try:
        far = torch.empty(2**31 + 9, device=device)
    except RuntimeError:
        pytest.skip("8 GB cannot be reserved here")
    f = far.as_strided((2, 1, 1, 1, 3), (2**31 + 5, 1, 1, 1, 1)).copy_(
        torch.tensor([[1.0, 5, 2], [9, 3, 4]]).view(2, 1, 1, 1, 3)
    )
    window = Window((1,) * 3, (1,) * 3, (0,) * 3, (0,) * 3)
    selection = Selection.of(f.shape, (1, 1, 1, 1, 2), 3, window, 1)
    values = kernels.select(f, Probe(f.new_zeros(2)), selection, Rank(), False).values
    assert values.flatten().tolist() == [5, 5, 9, 4]


@pytest.mark.slow
def test_compiled_layers_use_the_kernels(device, kernels, monkeypatch):
    layer, f, launched = nn.Erosion(1, 1, 2).to(device), image(1, 1, 3, 4).float().to(device), []
    expected, launch = layer(f), kernels.launch.launch
    torch.compiler.reset()
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    with lmm_torch.backend("triton"):
        compiled(f).sum().backward()
        monkeypatch.setattr(
            kernels.launch, "launch", lambda *a, **k: launched.append(launch(*a, **k))
        )
        (found := compiled(f)).sum().backward()
    close(found, expected, 1e-4)
    assert len(launched) == 5  # Each pass lists its taps; the backward one gives two gradients.


def test_a_layer_can_be_captured(device):
    if device.type != "cuda":
        pytest.skip("needs --device cuda")
    layer, f = nn.TopHat(2, 2, 3).to(device), image(2, 2, 9, 9).float().to(device)
    graph = torch.cuda.CUDAGraph()
    with torch.no_grad():
        layer(f)
        with torch.cuda.graph(graph):
            found = layer(f)
        f.mul_(0.5)
        graph.replay()
        close(found, layer(f), 0)


@pytest.mark.usefixtures("untried")
@pytest.mark.parametrize("fault", ["differs", "failed to build"])
def test_a_bad_kernel_falls_back_with_one_warning(device, kernels, monkeypatch, fault):
    def broken(function, programs, device, *args, **kinds):
        if fault != "differs":
            raise OSError("no assembler")
        for output in (x for x in args[5:] if isinstance(x, torch.Tensor)):
            output.zero_()

    f, b = image(4, 5), probe(2, 2)
    with lmm_torch.backend("reference"):
        expected = with_gradients(F.dilation, f, b)
    monkeypatch.setattr(kernels.launch, "launch", broken)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            found = with_gradients(F.dilation, f.to(device), b.to(device))
    assert [fault in str(warning.message) for warning in caught] == [True]
    for ours, theirs in zip(found, expected, strict=True):
        close(ours.cpu(), theirs)
    with lmm_torch.backend("triton"), pytest.raises(RuntimeError, match=fault):
        F.dilation(f.to(device), b)


@pytest.mark.usefixtures("untried")
def test_a_kind_is_tried_once_and_never_during_a_capture(device, monkeypatch):
    f, b = image(5).to(device), probe(3)
    with monkeypatch.context() as capture, pytest.warns(UserWarning, match="warm up"):  # noqa: PT031
        capture.setattr(guard, "is_capturing", lambda device: True)
        F.dilation(f, b)
    assert not guard.verdicts
    F.dilation(f, b)
    monkeypatch.setattr(guard, "fault_of", None)
    close(F.dilation(f[:4], b).cpu(), oracle.dilation(f[:4].cpu(), b))
    assert list(guard.verdicts.values()) == [None]


@pytest.mark.slow
def test_without_triton_the_reference_serves():
    program = """
import sys, torch, lmm_torch
from lmm_torch._kernels.dispatch import backends
sys.modules["triton"], backends._is_gpu = None, lambda tensor: True
print(lmm_torch.functional.dilation(torch.arange(3.), torch.zeros(3)).tolist())
"""
    assert python("-W", "error::UserWarning", "-c", program) == "[1.0, 2.0, 2.0]\n"


@pytest.mark.usefixtures("untried")
def test_running_out_of_memory_is_no_verdict(device, kernels, monkeypatch):
    def full(*args, **kinds):
        raise torch.OutOfMemoryError("no room")

    f, b = image(5).to(device), probe(3)
    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):  # noqa: PT012
        patch.setattr(kernels.launch, "launch", full)
        F.dilation(f, b)
    F.dilation(f, b)
    assert list(guard.verdicts.values()) == [None]


@pytest.mark.usefixtures("untried")
def test_kernels_with_64_bit_offsets_get_a_trial_of_their_own(device, kernels, monkeypatch):
    f, b = image(5).to(device), probe(3)
    F.dilation(f, b)
    monkeypatch.setattr(kernels, "_NARROW_LIMIT", 0)
    F.dilation(f, b)
    assert [kind.is_wide for kind in guard.verdicts] == [False, True]


def test_the_trial_finds_a_fault_beyond_the_first_tile(device, kernels, monkeypatch):
    real = kernels.tiling
    kind = guard.Kind("select", device, torch.float32)
    assert guard.fault_of(kind) is None
    monkeypatch.setattr(kernels, "tiling", lambda *given: real(*given)._replace(tiles=1))
    monkeypatch.setattr(torch.Tensor, "new_empty", torch.Tensor.new_zeros)
    assert guard.fault_of(kind) == "differs from the reference"


@pytest.mark.slow
@pytest.mark.parametrize("odd", [(), (NAN,), (256, -INF)], ids=str)
@pytest.mark.parametrize("operator", [F.dilation, F.erosion])
def test_inner_tiles(on_triton, operator, odd):
    f = sprinkle(32 * torch.randint(4, (2, 19, 70)).float(), odd, 0.001)
    b = torch.tensor([[0, -INF], [32, 0]])
    ours = on_triton(with_gradients, operator, f, b, padding="valid")
    with lmm_torch.backend("reference"):
        theirs = with_gradients(operator, f, b, padding="valid")
    close(ours[0], theirs[0], 0)
    for pair in zip(ours[1:], theirs[1:], strict=True):
        close(*pair, 1e-5)


def test_64_bit_offsets_give_the_same(on_triton, kernels, monkeypatch):
    f, b = image(2, 4, 5), probe(2, 3)
    narrow = on_triton(with_gradients, F.dilation, f, b)
    monkeypatch.setattr(kernels, "_NARROW_LIMIT", 0)
    assert all(map(torch.equal, on_triton(with_gradients, F.dilation, f, b), narrow))


@pytest.mark.slow
@pytest.mark.parametrize("M", [256, INF])
@pytest.mark.parametrize("kind", [nn.Dilation, nn.Erosion])
def test_a_layer_is_its_function(device, kind, M):
    layer = kind(2, 2, (2, 3), M=M, support=torch.rand(2, 2, 2, 3) < 0.7, dtype=torch.float64)
    f, found = image(2, 2, 3, 4).requires_grad_(), []
    upstream = torch.randn(2, 2, 3, 4, dtype=torch.float64)
    with lmm_torch.backend("reference"):
        expected = kind._operator(f, layer.probe, M=M, groups=1)
    expected = [expected, *torch.autograd.grad(expected, (f, layer.weight), upstream)]
    with lmm_torch.backend("triton"):
        result = layer.to(device)(f.to(device))
        found = [result, *torch.autograd.grad(result, (f, layer.weight), upstream.to(device))]
    assert "WithGradients" in result.grad_fn.name()
    for ours, theirs in zip(found, expected, strict=True):
        close(ours.cpu(), theirs)


@pytest.mark.slow
def test_the_report_for_a_gpu(run, device, kernels, monkeypatch):
    words = ["check-gpu", "--device", device.type, "--only", "labels.expand", "nn.Gradient"]
    status, out, _ = run(*words)
    assert (status, out.splitlines()[-1]) == (0, "70 of 70 checks passed.")
    assert "max_pool2d" in out
    monkeypatch.setattr(guard, "fault_of", lambda *_: "is broken")
    monkeypatch.setattr(_table, "difference", lambda *_: "differs")
    status, out, _ = run(*words)
    assert (status, out.count("is broken"), out.count("ordinary: differs")) == (1, 63, 2)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["sm_75", "sm_80", "sm_90", "gfx942"])
def test_every_kernel_compiles(target):
    from benchmark import counts

    sizes, registers, spilt, per_tap = zip(*counts.machine_code(target), strict=True)
    assert len(sizes) >= 40
    assert min(sizes) > 1000
    if target == "sm_80":
        assert 0 < min(registers) <= max(registers) <= 64
        assert not any(spilt)
        assert 0 < max(per_tap) <= 12


@pytest.mark.slow
def test_parabolas_and_distances_agree_with_the_cpu(device):
    f = torch.rand(2, 3, 40) * 250
    mask = f > 20
    expected = F.parabolic_opening(f, 0.4, dims=2), F.distance_transform(mask, (2, 0.5))
    with lmm_torch.backend("triton"):
        found = (
            F.parabolic_opening(f.to(device), 0.4, dims=2),
            F.distance_transform(mask.to(device), (2, 0.5)),
        )
    for ours, theirs in zip(found, expected, strict=True):
        close(ours.cpu(), theirs, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [nn.TopHat, nn.BottomHat])
@pytest.mark.parametrize("outputs", [2, 4])
def test_a_hat_agrees_with_the_cpu_to_its_second_derivative(kind, outputs, device):
    layer = kind(2, outputs, (2, 3), dtype=torch.float64)
    f = torch.rand(1, 2, 4, 5, dtype=torch.float64) * 250

    def derivatives(f):
        operands = (f.requires_grad_(), layer.weight)
        result = layer(f)
        quick = torch.autograd.grad(result.square().sum(), operands, retain_graph=True)
        first = torch.autograd.grad(result.square().sum(), operands, create_graph=True)
        second = torch.autograd.grad(first[0].square().sum(), operands)
        return [each.detach().cpu() for each in (result, *quick, *first, *second)]

    expected = derivatives(f.clone())
    black = f.clone()
    black[..., 1:, :3] = 256
    at_black = layer(black).detach()
    layer.to(device)
    with lmm_torch.backend("triton"):
        torch.testing.assert_close(derivatives(f.to(device)), expected)
        black = black.to(device).requires_grad_()
        found = layer(black)
        found.sum().backward()
    torch.testing.assert_close(found.cpu(), at_black)
    assert black.grad.isfinite().all()


@pytest.mark.slow
def test_the_stem_agrees_with_the_cpu_to_its_second_derivative(device):
    stem = light.InvariantStem(1, radius=1, rates=(1,))
    picture = torch.rand(1, 1, 4, 5)

    def derivatives(picture):
        result = stem(picture.requires_grad_())
        (quick,) = torch.autograd.grad(result.square().sum(), picture, retain_graph=True)
        (first,) = torch.autograd.grad(result.square().sum(), picture, create_graph=True)
        (second,) = torch.autograd.grad(first.square().sum(), picture)
        return [each.detach().cpu() for each in (result, quick, first, second)]

    expected = derivatives(picture.clone())
    stem.to(device)
    with lmm_torch.backend("triton"):
        torch.testing.assert_close(derivatives(picture.to(device)), expected, rtol=1e-3, atol=1e-2)
