import copy
import io
import math

import pytest
import torch
from skimage import morphology
from support import INF, close, image, probe

from lmm_torch import functional as F
from lmm_torch import lip, nn, plot, probes


def offsets(b):
    """The support as (x, y) offsets from the default origin."""
    inside = b if b.dtype == torch.bool else b.isfinite()
    return {(x - b.shape[1] // 2, y - b.shape[0] // 2) for y, x in inside.nonzero().tolist()}


@pytest.mark.parametrize("radius", [0, 1, 4])
def test_flat_shapes_are_scikit_images(radius):
    for ours, theirs in (
        (probes.disc(radius), morphology.disk),
        (probes.ball(radius), morphology.ball),
        (probes.diamond(radius), morphology.diamond),
        (probes.diamond(radius, 3), morphology.octahedron),
    ):
        assert ours.tolist() == theirs(radius).astype(bool).tolist()


def test_lines():
    assert offsets(probes.line(4)) == {(-2, 0), (-1, 0), (0, 0), (1, 0)}
    assert probes.line(5, 90).shape == (5, 1)
    assert offsets(probes.line(3, 45)) == {(-1, -1), (0, 0), (1, 1)}


def test_heights():
    close(probes.hemisphere(5, 127)[5, [0, 2, 5]], [127, 131, 132])
    close(probes.paraboloid(2, 3, 10, dims=1), [-2, 7, 10, 7, -2])
    close(probes.gaussian(1, 2, 5, dims=1)[2:4], [5 + 2 * math.exp(-0.5), 7], 1e-6)
    close(probes.ring(2, 2, 7, dims=1), [7, -INF, -INF, -INF, 7])
    both = probes.gaussian_with_ring(1, 5, 5, 2, 7, dims=1)
    close(both[[0, 1, 5]], [7, -INF, 9])


def test_vessel_probe():
    left, centre, right = probes.vessel(11)
    assert offsets(centre) == {(x, 0) for x in range(9)}
    assert offsets(left) == {(x, -5) for x in range(9)}
    assert offsets(right) == {(x, 5) for x in range(9)}
    close(lip.subtract(centre.max(), left.max()), 10 / (1 - 215 / 256), 1e-6)
    # 5 cos(60 degrees) is a half, which rounds away from zero.
    assert (4, -3) in offsets(probes.vessel(11, 60)[0])


def test_a_cut_probe_matches_where_it_was_cut():
    f, mask = image(12, 12), torch.zeros(12, 12, dtype=torch.bool)
    mask[2:7, 4:9] = probes.disc(2)
    distance = F.asplund_distance(lip.add(f, 200), probes.from_image(f, mask))
    assert distance.argmin() == 4 * 12 + 6
    close(distance.min(), 0)


@pytest.mark.parametrize("shape", [(3, 3), (2, 5), (4, 2)])
def test_reflection_negates_offsets(shape):
    b = probe(*shape)
    assert offsets(probes.reflect(b)) == {(-x, -y) for x, y in offsets(b)}
    assert offsets(probes.reflect(b.isfinite())) == offsets(probes.reflect(b))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: probes.disc(-1), "radius"),
        (lambda: probes.disc(1, 4), "dims"),
        (lambda: probes.box(0), "size"),
        (lambda: probes.gaussian(0), "sigma"),
        (lambda: probes.ring(5, 3), "inner and outer"),
        (lambda: probes.from_image(torch.zeros(3), torch.zeros(3)), "mask"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_plots_show_the_heights():
    b = probes.hemisphere(3)
    drawn = plot.probe(b).axes[0].images[0].get_array()
    close(torch.from_numpy(drawn.filled(-INF)), b)
    assert len(plot.layer(nn.Dilation(2, 3, (5,))).axes[0].lines) == 6
    for layer in (nn.BumpDetector(1, 5, 3), nn.OpeningDifference(1, 2, (3, 3, 3))):
        assert plot.layer(layer).axes[0].images[0].get_array().count() == layer.support.sum()


def stored(b):
    torch.save(b, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "change",
    [torch.clone, torch.Tensor.double, copy.deepcopy, stored, lambda b: torch.stack([b, b])[1]],
)
@pytest.mark.parametrize("ones", [[1.0, 1, 1], [0.0, 1, 0]])
def test_heights_of_ones_and_zeros_stay_heights(change, ones):
    b = change(probes.heights(torch.tensor(ones)))
    found = F.dilation(torch.tensor([0.0, 0, 5, 0, 0]), b, M=math.inf)
    assert type(found) is type(found[:3] + b) is torch.Tensor
    assert found.tolist() == [1, 5 + ones[0], 6, 5 + ones[2], 1]
