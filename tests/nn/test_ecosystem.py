"""Layers under torch's transforms, precisions, layouts and kinds of parallelism."""

import copy
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import close, forks, image, probe
from torch.func import functional_call, grad, vmap
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import nn


def model(**options):
    layers = (
        nn.Dilation(2, 4, 3, **options),
        nn.RankMin(4, 4, 3, 3, **options),
        nn.TopHat(4, 4, 3, **options),
    )
    return torch.nn.Sequential(*layers)


def gradients(net, x, call=None):
    net.zero_grad()
    (call or net)(x).square().mean().backward()
    return [parameter.grad.clone() for parameter in net.parameters()]


@pytest.mark.parametrize("temperature", [0, 3.0])
def test_per_sample_gradients(backend, temperature):
    net, x = model(temperature=temperature).double(), image(3, 2, 6, 7)
    parameters = {name: value.detach() for name, value in net.named_parameters()}
    loss = grad(lambda p, sample: functional_call(net, p, sample).square().mean())
    batched = vmap(loss, (None, 0))(parameters, x)
    for n in range(3):
        for ours, expected in zip(batched.values(), gradients(net, x[n]), strict=True):
            close(ours[n], expected, 1e-7)


def test_vmap_over_images_probes_or_both(backend):
    f, b = image(3, 6, 7), torch.stack([probe(3, 3) for _ in range(3)])

    def operator(f, b):
        return F.asplund_distance(f, b, 0.7)

    close(vmap(operator)(f, b), torch.stack(list(map(operator, f, b))))
    close(vmap(operator, (1, None))(f.movedim(0, 1), b[0]), operator(f, b[0]))
    close(vmap(operator, (None, 0))(f[0], b), torch.stack([operator(f[0], each) for each in b]))
    with pytest.raises(ValueError, match="above M"):
        vmap(operator)(f + 200, b)


def test_jacobians_agree(backend):
    f, b = image(7), probe(3)
    expected = torch.autograd.functional.jacobian(lambda x: F.erosion(x, b), f)
    close(torch.func.jacfwd(F.erosion)(f, b), expected)
    close(torch.func.jacrev(F.erosion)(f, b), expected)
    close(
        torch.autograd.functional.jacobian(lambda x: F.erosion(x, b), f, vectorize=True), expected
    )


def test_hessian(backend):
    f, b = image(5), probe(3)

    def loss(x):
        return F.opening(x, b).square().sum()

    close(torch.func.hessian(loss)(f), torch.autograd.functional.hessian(loss, f))


@pytest.mark.parametrize("kind", [nn.Dilation, nn.TopHat, nn.AsplundDistance])
@pytest.mark.parametrize("M", [256, float("inf")])
def test_results_may_be_changed_in_place(kind, M):
    layer, x = kind(2, 2, 3, M=M), image(1, 2, 5, 5)
    close(gradients(layer, x, lambda x: layer(x).neg_())[0], gradients(layer, x)[0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_sixteen_bits_are_computed_in_float32(dtype):
    layer, f = nn.TopHat(2, 2, 3), (255 - torch.randint(6, (1, 2, 8, 8))).float()
    with torch.autocast("cpu", dtype):
        torch.testing.assert_close(layer(f.to(dtype)), layer(f), rtol=0, atol=0)
    narrow = copy.deepcopy(layer).to(dtype)
    expected = copy.deepcopy(narrow).float()(f).to(dtype)
    torch.testing.assert_close(narrow(f.to(dtype)), expected, rtol=0, atol=0)
    net = torch.nn.Sequential(nn.ToLIP(), narrow, torch.nn.Conv2d(2, 1, 1, dtype=dtype))
    net(torch.rand(1, 2, 8, 8, dtype=dtype)).sum().backward()
    assert narrow.weight.grad.dtype == dtype


def test_channels_last():
    net, x = model(), image(2, 2, 6, 7, dtype=torch.float32)
    expected = net(x)
    result = net.to(memory_format=torch.channels_last)(x.to(memory_format=torch.channels_last))
    assert result.is_contiguous(memory_format=torch.channels_last)
    close(result, expected, 0)


@pytest.mark.parametrize("temperature", [0, 3.0])
def test_empty_batch(backend, temperature):
    net = model(temperature=temperature)
    result = net(torch.zeros(0, 2, 5, 6))
    result.sum().backward()
    assert result.shape == (0, 4, 5, 6)
    assert not net[0].weight.grad.any()


def test_meta_device():
    with torch.device("meta"):
        net = model()
        assert gradients(net, torch.empty(2, 2, 5, 6))[0].shape == (4, 2, 3, 3)
    for layer in net.to_empty(device="cpu"):
        layer.reset_parameters()
    assert net(image(2, 5, 6)).isfinite().all()
    with lmm_torch.backend("cpu"), pytest.raises(RuntimeError, match='backend "cpu"'):
        F.dilation(torch.empty(5, device="meta"), torch.zeros(3))


def test_without_gradients_no_index_is_kept():
    sizes = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if func.namespace == "lmm_torch":
                sizes.append(result[1].numel())
            return result

    with torch.no_grad(), Watch():
        model()(image(1, 2, 5, 5))
    assert sizes == [0] * 4


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    net, x = model().double(), image(2, 2, 6, 7).requires_grad_()
    recomputed = gradients(net, x, lambda x: checkpoint(net, x, use_reentrant=reentrant))
    for pair in zip(recomputed, gradients(net, x), strict=True):
        close(*pair)


def test_gradients_repeat_across_runs_and_python_threads(threads):
    threads(2)
    net, x = model(), image(2, 2, 90, 100, dtype=torch.float32).round()
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(lambda _: gradients(copy.deepcopy(net), x), range(8)))
    assert all(all(map(torch.equal, run, runs[0])) for run in runs)


class Filtered(torch.utils.data.Dataset):
    def __init__(self):
        self.images, self.b = image(4, 200, 200), probe(5, 5)

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return F.dilation(self.images[index], self.b)


@pytest.mark.slow
@pytest.mark.parametrize("start", [pytest.param("fork", marks=forks), "spawn"])
def test_dataloader_workers(threads, start):
    threads(2)
    dataset = Filtered()
    expected = torch.stack([dataset[n] for n in range(4)])
    loader = DataLoader(dataset, num_workers=2, multiprocessing_context=start, timeout=200)
    close(torch.cat(list(loader)), expected, 0)


def _one_rank(rank, folder, net, x):
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", world_size=2, rank=rank)
    parallel = DistributedDataParallel(net)
    torch.save(gradients(parallel, x[rank::2]), folder / f"{rank}.pt")
    torch.distributed.barrier()
    # gloo aborts if one of its threads is still letting go of a tensor while Python shuts down.
    os._exit(0)


@pytest.mark.slow
def test_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    net, x = model().double(), image(4, 2, 6, 7)
    torch.multiprocessing.spawn(_one_rank, (tmp_path, net, x), 2)
    for rank in range(2):
        for pair in zip(torch.load(tmp_path / f"{rank}.pt"), gradients(net, x), strict=True):
            close(*pair)
