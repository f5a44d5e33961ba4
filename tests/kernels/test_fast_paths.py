"""Each CPU mechanism gives the reference path's values and gradients."""

import ctypes
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import INF, close, image, probe, seeds, sprinkle, with_gradients

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import nn, probes
from lmm_torch._kernels.cpu import choice, depthwise, flooding, launch, plan
from lmm_torch._kernels.cpu import selection as cpu

pytestmark = pytest.mark.filterwarnings("ignore::lmm_torch.MorphologyWarning")
NAN = float("nan")
dtypes = st.sampled_from([torch.float32, torch.float64])
# Around the lanes of a register and of a vector, and past the widest tile.
widths = st.sampled_from([1, 3, 7, 15, 17, 31, 33, 63, 64, 65, 129, 203, 1030])
oddities = st.sampled_from([(), (), (NAN,), (INF, -INF), (NAN, INF, -INF)])
modes = st.sampled_from(["ignore", "ignore", "replicate", "reflect", "circular", "constant"])
operators = st.sampled_from([F.rank_max, F.rank_min])


RAN = []


def through(*paths):
    """The test must reach each of these, or it would only compare the general path with itself."""
    return pytest.mark.parametrize("paths", [paths], ids=[""])


@pytest.fixture
def paths():
    return ()


@pytest.fixture(autouse=True)
def _watch(paths, monkeypatch):
    def spy(module, name, label):
        real = getattr(module, name)

        def call(*args, **keywords):
            result = real(*args, **keywords)
            RAN.extend([label(*args)] if result is not None else [])
            return result

        monkeypatch.setattr(module, name, call)

    spy(cpu, "_execute", lambda plan, *_: plan.mode)
    spy(cpu, "pull", lambda kind, *_: f"pull {kind}")
    spy(depthwise, "select", lambda *_: "depthwise")
    spy(plan, "mode_for", lambda *args: "doubling" if choice.mode_for(*args)[1].doublings else "")
    spy(cpu, "push", lambda *_: "push")
    spy(flooding, "flood", lambda *_: "flood")
    RAN.clear()
    yield
    assert set(paths) <= set(RAN)


def on_both(compute):
    with lmm_torch.backend("cpu"):
        ours = compute()
    count = len(RAN)
    with lmm_torch.backend("reference"):
        theirs = compute()
    assert len(RAN) == count
    return ours, theirs


@pytest.mark.slow
@through("largest", "largest_and_tap", "rank", "pull hard", "push")
@settings(max_examples=250)
@given(seeds, dtypes, widths, oddities, operators, st.sampled_from([1, 1, 2, 3, 4, 8, 9, 17, 30]))
def test_selection_with_ties_and_oddities(threads, seed, dtype, width, odd, operator, k):
    torch.manual_seed(seed)
    threads(1 + seed % 3)
    axes, groups, depth, fan_out = (
        int(n) for n in torch.randint(1, 3, (4,)) + torch.tensor([seed % 2, 0, 0, 0])
    )
    kernel = torch.randint(1, (40, 8, 5)[axes - 1], (axes,)).tolist()
    f = torch.randint(4, (2, groups * depth, *(3, 9, width)[-axes:])).to(dtype)
    bank = sprinkle(torch.randint(3, (groups * fan_out, depth, *kernel)).to(dtype), [-INF], 0.2)
    f, bank = sprinkle(f, odd, 0.02), sprinkle(bank, odd if seed % 5 == 0 else (), 0.02)
    bank.flatten(1)[:, 0] = 1
    k = min(k, int((bank != -INF).flatten(1).sum(1).min()))
    stride, rate = torch.randint(1, 3, (2, axes)).tolist()
    options = {"M": INF, "groups": groups, "stride": stride, "dilation_rate": rate}
    ours, theirs = on_both(lambda: with_gradients(operator, f, bank, k, **options))
    for pair in zip(ours, theirs, strict=True):
        close(*pair, 0)
    close(operator(f, probes.heights(bank), k, **options), theirs[0], 0)


@through("doubling")
@settings(max_examples=120)
@given(seeds, dtypes, widths, oddities, operators, st.sampled_from(["box", "disc", "steps"]))
def test_doubling_of_flat_probes(threads, seed, dtype, width, odd, operator, shape):
    torch.manual_seed(seed)
    threads(2)
    axes = 1 + seed % 3
    kernel = torch.randint(2, (90, 20, 7)[axes - 1], (axes,)).tolist()
    b = {
        "box": torch.full(kernel, 5.0),
        "disc": torch.where(probes.disc(kernel[0] // 2 + 1, axes), 0, -INF),
        "steps": torch.randint(2, (*kernel[:-1], 3)).repeat_interleave(9, -1),
    }[shape].to(dtype)
    bank = torch.stack([b, b + 1, b - 2, b]).view(2, 2, *b.shape)
    f = sprinkle(image(1, 2, *(5, 13, width)[-axes:], dtype=dtype), odd, 0.002)
    options = {"M": INF, "groups": 1, "stride": 1 + seed % 2, "dilation_rate": 1 + seed // 7 % 2}
    close(*on_both(lambda: operator(f, bank, 1, **options)), 0)


@pytest.mark.slow
@through("rank")
@given(
    seeds, dtypes, widths, operators, st.integers(1, 6), st.sampled_from([(), (256, -INF), (NAN,)])
)
def test_selection_on_grey_levels(seed, dtype, width, operator, k, odd):
    torch.manual_seed(seed)
    f, b = sprinkle(image(6, width, dtype=dtype), odd, 0.1), probe(3, 4, holes=0, dtype=dtype)
    ours, theirs = on_both(lambda: operator(f, b, k))
    close(ours, theirs, 2e-4 if dtype == torch.float32 else 1e-10)
    assert torch.equal(ours == 256, theirs == 256)


@pytest.mark.parametrize("operator", [F.dilation, F.top_hat, F.asplund_distance])
def test_logarithmic_ties_fall_alike(operator):
    # In transmittance 6 * 4 = 8 * 3, but in xi-space rounding decides. It must do so on both paths.
    f, b = (
        256 - torch.randint(1, 9, (30, 70)).float(),
        256 - 32 * torch.randint(1, 9, (5, 5)).float(),
    )
    ours, theirs = on_both(lambda: with_gradients(operator, f, b))
    for pair in zip(ours, theirs, strict=True):
        close(*pair, 1e-6)


@through("flood")
@pytest.mark.parametrize("method", ["dilation", "erosion"])
def test_a_reconstruction_names_the_same_sources_without_sorting(method):
    levels = torch.tensor([-INF, -2.5, -1e-40, -0.0, 0.0, 1e-40, 3.0, INF])
    marker, mask = levels[torch.randint(8, (2, 2, 9, 11))]
    ours, theirs = on_both(
        lambda: with_gradients(F.reconstruction, marker, mask, method=method, dims=2)
    )
    assert all(map(torch.equal, ours, theirs))


@pytest.mark.parametrize("shape", [(20_000,), (300, 301), (30, 40, 50)])
def test_threads_and_the_plain_pool_change_nothing(threads, monkeypatch, shape):
    f, b = (
        image(*shape, dtype=torch.float32).round(),
        probe(*(4,) * len(shape), dtype=torch.float32),
    )
    with lmm_torch.backend("reference"):
        expected = with_gradients(F.dilation, f, b, M=INF)
    threads(3)
    results = [with_gradients(F.dilation, f, b, M=INF)]
    monkeypatch.setattr(launch, "_openmp", None)
    results.append(with_gradients(F.dilation, f, b, M=INF))
    for result in results:
        assert all(map(torch.equal, result, expected))


def test_a_probe_changed_in_place_is_planned_again():
    f, b = image(5, 5), torch.zeros(3, 3, dtype=torch.float64)
    before = F.dilation(f, b, M=INF)
    b.data += 2
    close(F.dilation(f, b, M=INF), before + 2, 0)


def agree(compute, tolerance=0):
    ours, theirs = on_both(compute)
    close(ours[0], theirs[0], 0)
    for pair in zip(ours[1:], theirs[1:], strict=True):
        close(*pair, tolerance)


def few_levels(*shape, dtype, odd=()):
    return sprinkle(torch.randint(-2, 5, shape).to(dtype), odd, 0.01)


@through("doubled_and_tap")
@settings(max_examples=80)
@given(seeds, dtypes, widths, oddities, st.booleans())
def test_doubling_remembers_the_first_tap(seed, dtype, width, odd, is_box):
    torch.manual_seed(seed)
    axes = 1 + seed % 3
    kernel = torch.randint(5, (70, 20, 8)[axes - 1], (axes,)).tolist()
    b = probes.box(kernel) if is_box else probes.disc(kernel[0], axes)
    f = few_levels(2, *(4, 13, width)[-axes:], dtype=dtype, odd=odd)
    options = {"M": INF, "stride": 1 + seed % 2, "dilation_rate": 1 + seed // 7 % 2}
    agree(lambda: with_gradients([F.dilation, F.erosion][seed // 3 % 2], f, b, **options))


@pytest.mark.slow
@through("quantile")
@settings(max_examples=100)
@given(seeds, dtypes, widths, oddities, st.sampled_from([0, 0.2, 0.5, 0.5, 1]), modes)
def test_quantiles_by_networks_and_merging(seed, dtype, width, odd, q, mode):
    torch.manual_seed(seed)
    side = [3, 3, 5, 4, 7, 8][seed % 6]
    b = probes.box(side) if seed % 4 else sprinkle(few_levels(side, side, dtype=dtype), [-INF], 0.2)
    f = few_levels(9, width, dtype=dtype, odd=odd)
    options = {"M": INF, "padding_mode": mode, "dilation_rate": 1 + seed // 7 % 2}
    agree(lambda: with_gradients(F.quantile, f, b, q, **options))
    agree(lambda: [F.quantile(f, b, q, **options)])


@pytest.mark.slow
@through("ordered")
@given(seeds, dtypes, oddities, st.sampled_from([0.4, 0.5, 1]), modes, st.booleans())
def test_wide_ranks_by_sorting_tiles(threads, seed, dtype, odd, q, mode, is_whole):
    torch.manual_seed(seed)
    threads(2)
    b = [probes.box(11), probes.disc(7), probes.box((4, 37)), torch.rand(14, 15) < 0.8][seed % 4]
    shape = (2, *[(5, 7), (101, 30), (20, 110)][seed // 4 % 3])
    f = sprinkle(
        few_levels(*shape, dtype=dtype) if is_whole else torch.randn(shape, dtype=dtype), odd, 0.001
    )
    agree(lambda: with_gradients(F.quantile, f, b, q, M=INF, padding_mode=mode))
    agree(lambda: [F.rank_max(f, b, 60, M=INF, padding_mode=mode)])


@pytest.mark.slow
@through("depthwise")
@settings(max_examples=80)
@given(seeds, dtypes, st.sampled_from([8, 16, 31, 33, 70]), st.sampled_from([256, INF]), oddities)
def test_channels_last_and_small_maps(threads, seed, dtype, channels, M, odd):
    torch.manual_seed(seed)
    threads(2)
    axes = 1 + seed % 3
    kernel, stride, rate = (torch.randint(1, top, (axes,)).tolist() for top in (5, 3, 3))
    f = few_levels(3, channels, *(3, 6, 7)[-axes:], dtype=dtype, odd=odd).clamp(max=M)
    f = f.movedim(1, -1).contiguous().movedim(-1, 1) if seed % 5 else f
    bank = sprinkle(32 * few_levels(channels, 1, *kernel, dtype=dtype), [-INF])
    bank.flatten(1)[:, 0] = 0
    options = {"M": M, "groups": channels, "stride": stride, "dilation_rate": rate}
    operator = [F.dilation, F.erosion][seed // 3 % 2]
    agree(lambda: with_gradients(operator, f, bank, **options), 0 if M == INF else 1e-4)
    assert operator(f, bank, **options).is_contiguous()


@through("pull hard", "push")
@settings(max_examples=80)
@given(seeds, dtypes, widths, operators, st.sampled_from([1, 1, 3]), st.sampled_from([2, 5]))
def test_gradients_on_grey_levels(threads, seed, dtype, width, operator, k, side):
    torch.manual_seed(seed)
    threads(1 + seed % 3)
    f = sprinkle(256 - torch.randint(1, 9, (2, 2, 5, width)).to(dtype), (256, -INF), 0.03)
    bank = sprinkle(256 - 32 * torch.randint(1, 9, (4, 2, side, 3)).to(dtype), [256], 0.01)
    agree(lambda: with_gradients(operator, f, bank, k, groups=1, stride=1 + seed % 2), 1e-4)


@pytest.mark.slow
@through("soft", "soft_rank", "pull soft", "pull soft_rank")
@settings(max_examples=100)
@given(seeds, dtypes, widths, oddities, operators, st.sampled_from([1e-30, 1e-3, 1.0, 300.0]))
def test_temperature(threads, seed, dtype, width, odd, operator, temperature):
    torch.manual_seed(seed)
    threads(2)
    axes, depth = 1 + seed % 3, 1 + seed % 2
    kernel, stride, rate = (torch.randint(low, 4, (axes,)).tolist() for low in (2, 1, 1))
    f = 40 * few_levels(2, 2, *(3, 5, width)[-axes:], dtype=dtype, odd=odd)
    bank = 20 * few_levels(4, depth, *kernel, dtype=dtype)
    options = {"M": INF, "groups": 2 // depth, "stride": stride, "dilation_rate": rate}
    k = 1 + seed // 5 % 2
    found = on_both(
        lambda: with_gradients(operator, f, bank, k, temperature=temperature, **options)
    )
    for pair in zip(*found, strict=True):
        close(*pair, 2e-4 if dtype == torch.float32 else 1e-10)


@through("flood")
@given(seeds, dtypes, st.sampled_from(["dilation", "erosion"]))
def test_flooding(seed, dtype, method):
    torch.manual_seed(seed)
    axes = 1 + seed % 3
    footprint = torch.rand(torch.randint(2, 5, (axes,)).tolist()) < 0.7
    footprint.view(-1)[0] = True
    mask = few_levels(2, *(4, 17, 23)[-axes:], dtype=dtype, odd=(INF, -INF))
    marker = sprinkle(mask.flip(-1), [-9 if method == "dilation" else 9], 0.95)
    agree(lambda: with_gradients(F.reconstruction, marker, mask, footprint, method=method))
    agree(lambda: [F.reconstruction(marker, mask, footprint, method=method)])


def counts_levels(call):
    """Whether the worker counted. It then leaves a ramp of zeros and ones in its scratch memory."""
    run, found = cpu.run, []

    def watched(worker, job, threads):
        ctypes.memset(job.scratch, 255, threads * job.scratch_size)
        run(worker, job, threads)
        scratch = ctypes.string_at(job.scratch, threads * job.scratch_size)
        found.append(bytes(256) + bytes([1] * 256) in scratch)

    with mock.patch.object(cpu, "run", watched):
        call()
    return any(found)


@pytest.mark.slow
@through("ordered")
@given(seeds, dtypes, st.sampled_from([0.3, 0.5, 1]), modes, st.sampled_from([255, 256, 9]))
def test_wide_ranks_by_histograms(seed, dtype, q, mode, span):
    torch.manual_seed(seed)
    b = probes.box([(13, 13), (4, 45), (129, 3)][seed % 3])
    f = torch.randint(span + 1, (2, 20, 75)).to(dtype) - 40 * (seed % 2)
    agree(lambda: [F.quantile(f, b, q, padding_mode=mode)])
    agree(lambda: [F.rank_max(f, b, 60, padding_mode=mode)])
    if span == 9:
        # A column's counts are signed bytes.
        assert counts_levels(lambda: F.rank_max(f, b, 60, padding_mode=mode)) == (len(b) < 128)
        assert not counts_levels(lambda: F.rank_max(f / 7, b, 60, padding_mode=mode))


@given(seeds, oddities, modes, st.sampled_from([F.dilation, F.erosion]))
def test_the_reference_covers_a_flat_probe_with_rectangles(seed, odd, mode, operator):
    torch.manual_seed(seed)
    axes = 1 + seed % 3
    b = torch.rand(torch.randint(1, 6, (axes,)).tolist()) < 0.8
    b.view(-1)[-1] = True
    f = few_levels(2, *(4, 7, 9)[-axes:], dtype=torch.float32, odd=odd)
    stride, rate = torch.randint(1, 3, (2, axes)).tolist()
    options = {"M": INF, "stride": stride, "dilation_rate": rate, "padding_mode": mode}
    with lmm_torch.backend("reference"):
        # With gradients it visits every tap instead.
        close(operator(f, b, **options), with_gradients(operator, f, b, **options)[0], 0)


@through("small_median")
@given(seeds, dtypes, widths, oddities, modes)
def test_the_smallest_median(threads, seed, dtype, width, odd, mode):
    torch.manual_seed(seed)
    threads(2)
    f = few_levels(2, 1 + seed % 19, width, dtype=dtype, odd=odd)
    agree(lambda: [F.median(f, probes.box(3), M=INF, padding_mode=mode)])
    agree(lambda: [F.rank_max(f, probes.box(3), 5, M=INF, padding_mode=mode, padding=2)])


@through("two_rows")
@given(seeds, dtypes, widths, oddities, modes, st.sampled_from([F.dilation, F.erosion]))
def test_two_rows_share_their_loads(threads, seed, dtype, width, odd, mode, operator):
    torch.manual_seed(seed)
    threads(2)
    axes = 2 + seed % 2
    bank = sprinkle(few_levels(4, 2, *(2, 5 + seed % 4, 3)[-axes:], dtype=dtype), [-INF], 0.03)
    f = few_levels(1, 2, *(3, 1 + seed % 23, width)[-axes:], dtype=dtype, odd=odd)
    options = {"M": INF, "groups": 1, "padding_mode": mode}
    agree(lambda: [operator(f, bank, **options)])


@pytest.mark.parametrize("k", [4, 9, 25])
@pytest.mark.parametrize("kind", ["noise", "ties", "one group holds all"])
def test_low_ranks_of_wide_probes(k, kind):
    f = few_levels(30, 70, dtype=torch.float32) if kind == "ties" else torch.rand(30, 70)
    b = torch.rand(21, 21).round(decimals=0 if kind == "ties" else 6)
    if kind == "one group holds all":
        b.view(-1)[torch.arange(k + 4) * 272 % 441] += 5  # The kernel's own walk.
    terms = torch.nn.functional.unfold(f[None, None], 21)[0] + b.view(-1, 1)
    expected = terms.topk(k, 0).values[-1].view(10, 50)
    assert torch.equal(
        F.rank_max(f, probes.heights(b.flip(0, 1)), k, M=INF, padding="valid"), expected
    )


def test_long_lines_are_shared_among_threads(threads):
    f = torch.rand(400, 600) * 200
    found = []
    for count in (1, 2):
        threads(count)
        found.append([F.parabolic_opening(f, 2.0), F.distance_transform(f > 1)])
    torch.testing.assert_close(*found, rtol=0, atol=0)


@pytest.mark.parametrize("size", [(70,), (9, 19), (4, 5, 6)], ids=str)
@pytest.mark.parametrize(
    "options", [{}, {"dilation_rate": 2}, {"padding_mode": "reflect"}], ids=str
)
def test_the_weighted_mean_has_a_kernel(size, options):
    f = torch.randn(2, 4, *size)
    bank = torch.randn(6, 2, *[3] * len(size))
    bank[0, 1, 0] = -INF
    alpha = torch.tensor([-30, -1, 0, 0.3, 2, 30])
    upstream = torch.randn(2, 6, *size)

    def results(dtype):
        given = [x.to(dtype).requires_grad_() for x in (f.clone(), bank.clone(), alpha.clone())]
        found = F.smooth_morphology(*given, M=INF, groups=2, **options)
        return found, *torch.autograd.grad(found, given, upstream.to(dtype))

    # In float64 it is a central difference, which errs by a thousandth.
    for found, expected in zip(results(torch.float32), results(torch.float64), strict=True):
        assert (found - expected).abs().max() < 3e-3 * expected.abs().max()


def test_a_channels_last_layer_under_the_gradient_of_a_sum():
    layer = nn.Dilation(16, 16, 3, groups=16)
    f = (250 * torch.rand(3, 16, 5, 6)).contiguous(memory_format=torch.channels_last)
    learnt = (f.requires_grad_(), layer.weight)
    expected = torch.autograd.grad(layer(f), learnt, torch.ones_like(f))
    for found, wanted in zip(torch.autograd.grad(layer(f).sum(), learnt), expected, strict=True):
        close(found, wanted, 0)
