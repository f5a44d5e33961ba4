"""Connected operators, distances and skeletons, against SciPy, scikit-image and MONAI."""

import monai.losses.cldice
import nibabel
import numpy as np
import pytest
import skimage.morphology as sk
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from support import INF, close, image, probe, seeds

import lmm_torch
from lmm_torch import functional as F
from lmm_torch import lip, nn, probes

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
axes = st.integers(1, 3)
NAN = float("nan")


def drawn(seed, count, levels=5):
    """Two images with plateaus, a connectivity and its footprint."""
    torch.manual_seed(seed)
    size = torch.randint(3, (150, 20, 8)[count - 1], (count,)).tolist()
    connectivity = 1 + seed % count
    structure = ndimage.generate_binary_structure(count, connectivity)
    return torch.randint(levels, (2, *size)), connectivity, torch.from_numpy(structure)


def each(peer, batch, *more, **options):
    return np.stack([peer(one, *more, **options) for one in batch.numpy()])


def equal(found, expected):
    np.testing.assert_array_equal(found.numpy(), expected)


@given(seeds, axes, st.sampled_from([1, 2, 4]))
def test_masks_are_scipys(backend, seed, count, below):
    f, _, footprint = drawn(seed, count)
    mask, structure = f < below, footprint.numpy()
    equal(F.label(mask, footprint), each(lambda m: ndimage.label(m, structure)[0], mask))
    equal(F.fill_holes(mask, footprint), each(ndimage.binary_fill_holes, mask, structure))
    mask[(..., *(0,) * count)], spacing = False, (torch.rand(count) + 0.2).tolist()
    close(
        F.distance_transform(mask, spacing),
        each(ndimage.distance_transform_edt, mask, spacing),
        1e-6,
    )
    pattern = torch.randint(6, torch.randint(1, 4, (count,)).tolist())
    hit, miss = pattern == 0, pattern == 1
    equal(
        F.hit_or_miss(mask, hit, miss),
        each(ndimage.binary_hit_or_miss, mask, hit.numpy(), miss.numpy()),
    )


@given(seeds, st.sampled_from([0.2, 0.6]))
def test_any_footprint(seed, filled):
    torch.manual_seed(seed)
    mask, half = torch.rand(9, 70) < 0.3, torch.rand(3, 7) < filled
    footprint, points = half | half.flip(0, 1), mask.nonzero()
    offsets = (points[:, None] - points)[..., None, :] == footprint.nonzero() - torch.tensor([1, 3])
    _, expected = sparse.csgraph.connected_components(offsets.all(3).any(2).numpy())
    equal(F.label(mask, footprint)[mask], expected + 1)
    equal(F.area_opening(mask, 3, footprint)[mask], np.bincount(expected)[expected] >= 3)
    half[1, 3] = True
    equal(F.fill_holes(~mask, half), ndimage.binary_fill_holes(~mask.numpy(), half.numpy()))


@given(
    seeds,
    axes,
    st.sampled_from([3, 200]),
    st.sampled_from([torch.float32, torch.uint8, torch.int64]),
)
def test_grey_levels_are_scikit_images(backend, seed, count, levels, dtype):
    f, connectivity, footprint = drawn(seed, count, levels)
    f, area, structure = f.to(dtype), min(2 + seed % 9, f[0].numel()), footprint.numpy()
    for ours, theirs in ((F.area_opening, sk.area_opening), (F.area_closing, sk.area_closing)):
        assert ours(f, area, footprint).dtype == dtype
        equal(ours(f, area, footprint), each(theirs, f.byte(), area, connectivity))
    equal(F.regional_maxima(f, footprint), each(sk.local_maxima, f, structure))
    equal(F.regional_minima(f, footprint), each(sk.local_minima, f, structure))

    def spread(one, marker, method):
        return sk.reconstruction(marker(one), one, method, structure)

    def border(one):
        return np.where(np.pad(np.zeros(np.subtract(one.shape, 2)), 1, constant_values=1), one, 999)

    g = f.double()
    equal(F.fill_holes(f, footprint, grey=True), each(spread, g, border, "erosion"))
    close(F.h_dome(g, 2, footprint, INF), g.numpy() - each(spread, g, lambda x: x - 2, "dilation"))
    close(F.h_basin(g, 2, footprint, INF), each(spread, g, lambda x: x + 2, "erosion") - g.numpy())


@given(seeds, axes)
def test_the_laplacian_is_scipys_and_its_definition(seed, count):
    f, b = drawn(seed, count, 200)[0].double(), probe(*(3,) * count, holes=0)
    expected = each(ndimage.morphological_laplace, f, structure=b.numpy(), mode="nearest")
    close(F.laplacian(f, b, M=INF, padding_mode="replicate"), expected)
    rise, fall = lip.subtract(F.dilation(f, b), f), lip.subtract(f, F.erosion(f, b))
    close(F.laplacian(f, b), lip.subtract(rise, fall), 1e-8)


RESIDUES = {
    "dome": lambda f: F.h_dome(f, 40),
    "basin": lambda f: F.h_basin(f, 40),
    "laplacian": lambda f: F.laplacian(f, probes.paraboloid(1).double()),
    "area top-hat": lambda f: lip.subtract(f, F.area_opening(f, 6)),
    "area bottom-hat": lambda f: lip.subtract(F.area_closing(f, 6), f),
    "holes": lambda f: lip.subtract(F.fill_holes(f), f),
}


@pytest.mark.parametrize("name", RESIDUES)
def test_residues_ignore_exposure_and_have_gradients(name):
    f, residue = image(3, 6, 7), RESIDUES[name]
    assert residue(f).std() > 1
    for c in (-300, 100, 240):
        close(residue(lip.add(f, c)), residue(f), 1e-7)
    assert torch.autograd.gradcheck(residue, f.requires_grad_(), fast_mode=True)


def test_a_dome_is_its_definition_with_a_gradient_in_h():
    f, h = image(3, 6, 7), torch.tensor([20.0, 70, 5]).double().view(3, 1, 1)
    close(F.h_dome(f, h), lip.subtract(f, F.reconstruction(lip.subtract(f, h), f)))
    for operator in (F.h_dome, F.h_basin):
        assert torch.autograd.gradcheck(lambda x, op=operator: op(f, x), h.requires_grad_())


@pytest.mark.parametrize(
    ("layer", "operator"), [(nn.HDome(2), F.h_dome), (nn.HBasin(2), F.h_basin)]
)
def test_a_layer_learns_its_height(layer, operator):
    f, h = image(1, 2, 12, 12).float(), torch.tensor([5.0, 60.0])
    target, optimizer = operator(f, h.view(2, 1, 1)), torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(150):
        optimizer.zero_grad()
        (layer(f) - target).square().mean().backward()
        optimizer.step()
    close(layer.h.detach(), h, 0.02)


@pytest.mark.parametrize("size", [(20, 23), (9, 10, 11)])
def test_the_skeleton_and_the_loss_are_monais(size):
    given, target = (
        torch.rand(2, 2, *size).double().requires_grad_(),
        (torch.rand(2, 2, *size) < 0.8).double(),
    )
    close(F.skeleton(given, 4, len(size)), monai.losses.cldice.soft_skel(given, 4))
    equal(F.skeleton(target.bool(), 4, len(size)), monai.losses.cldice.soft_skel(target, 4) > 0)
    ours, theirs = nn.CLDiceLoss(4)(given, target), monai.losses.SoftclDiceLoss(4)(given, target)
    close(ours, theirs)
    close(*(torch.autograd.grad(loss, given)[0] for loss in (ours, theirs)))


ON_GREY = [F.fill_holes, F.regional_maxima, F.regional_minima]
ON_GREY += [
    lambda f, op=op: op(f, 3) for op in (F.area_opening, F.area_closing, F.h_dome, F.h_basin)
]


@pytest.mark.parametrize("shape", [(0, 4, 5), (2, 0, 5), (4, 0)])
def test_empty_input_gives_empty_output(shape):
    for operator in (*ON_GREY, lambda f: F.skeleton(f, 2)):
        assert operator(torch.zeros(shape)).shape == shape
    for operator in (F.label, F.distance_transform, F.fill_holes):
        assert operator(torch.zeros(shape, dtype=torch.bool)).shape == shape


def test_constant_input_has_its_stated_result():
    grey, true = torch.full((3, 4), 9.0), torch.ones(3, 4, dtype=torch.bool)
    for operator, value in zip(ON_GREY, (9, 0, 0, 9, 9, 3, 3), strict=True):
        close(operator(grey).float(), torch.full((3, 4), value), 1e-4)
    found = [F.label(true), F.label(~true), F.distance_transform(true), F.distance_transform(~true)]
    found += [F.area_opening(grey, 99), F.area_opening(true, 99), F.skeleton(true, 2)]
    found += [F.laplacian(grey, true), F.h_dome(grey + 247, 3)]
    assert [x.unique().item() for x in found] == [1, 0, INF, 0, 9, 0, 0, 0, 0]


def test_bad_input_is_named():
    mask = torch.eye(4).bool()
    for operator in ON_GREY:
        with pytest.raises(ValueError, match="NaN"):
            operator(torch.tensor([[1.0, NAN, 2]]))
    for call, message in [
        (lambda: F.label(mask, probes.box(2)), "symmetric"),
        (lambda: F.label(mask / 2), "whole numbers"),
        (lambda: F.distance_transform(mask, (1, 1, 1)), "spacing"),
        (lambda: F.h_dome(mask.float(), -1), "h must be"),
        (lambda: nn.CLDiceLoss()(torch.randn(1, 1, 9, 9), torch.ones(1, 1, 9, 9)), "sigmoid"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_results_stay_on_the_device(device):
    mask = torch.rand(9, 70) < 0.6
    for operator in (F.label, F.distance_transform, *ON_GREY):
        x = mask if operator in (F.label, F.distance_transform) else mask.float()
        assert operator(x.to(device)).device.type == device.type
        close(operator(x.to(device)).cpu(), operator(x), 1e-4)


def test_a_real_volume(real_data):
    name, cube = "hippocampus_001.nii.gz", probes.box((3, 3, 3))
    scan, label = (
        torch.tensor(nibabel.load(real_data / "Hippocampus/train" / kind / name).get_fdata())
        for kind in ("images", "labels")
    )
    with lmm_torch.backend("cpu"):
        close(
            F.distance_transform(label > 0, (1, 1, 2)),
            ndimage.distance_transform_edt(label > 0, (1, 1, 2)),
            1e-6,
        )
        equal(F.label(scan > scan.median(), cube), ndimage.label(scan > scan.median(), cube)[0])
        equal(F.area_opening(scan, 30, cube), sk.area_opening(scan.numpy(), 30, 3))
        equal(F.regional_maxima(scan, cube), sk.local_maxima(scan.numpy()))


@pytest.mark.parametrize("shape", [(3, 9, 11, 13), (2, 1, 40, 17)])
@pytest.mark.parametrize("connectivity", [1, 3])
def test_components_are_joined_across_the_parts_that_threads_take(
    threads, monkeypatch, shape, connectivity
):
    threads(3)
    monkeypatch.setattr("lmm_torch._kernels.connected.launch._PIXELS_PER_THREAD", 10)
    footprint = ndimage.generate_binary_structure(3, connectivity)
    masks = torch.rand(shape) < 0.5 / connectivity
    for found, mask in zip(F.label(masks, torch.from_numpy(footprint)), masks, strict=True):
        assert found.tolist() == ndimage.label(mask.numpy(), footprint)[0].tolist()
