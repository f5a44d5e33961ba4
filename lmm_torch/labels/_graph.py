"""The graph of a mask's centre lines, as a person would draw it.

Thinning leaves spurs into corners, two forks at a crossing, and lines that bend near their ends.
So those spurs go, those forks become one node, and each branch is carried straight on to its nodes.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._kernels import connected
from .._kernels.connected import centre_lines as kernels
from .._kernels.connected import components
from .._kernels.connected.launch import Array, kernel
from ._objects import reaches

# A side branch within so many radii of its fork, and so many pixels more, leads into a corner.
_SPUR = 1.7
_SPUR_PIXELS = 1.85
# Within so many radii of a node, a line does not follow its branch.
_BENT = 1.5
# The stretch beyond that which gives its direction, in radii and at least in pixels.
_STRAIGHT = 4
_STRAIGHT_PIXELS = 8
# Lines that cross at less than twice this angle count as running together.
_SHARPEST = math.radians(10)
# Strips that cross overlap for this share of their widths over the sine of half their angle.
_OVERLAP = 0.75
_OVERLAP_PIXELS = 1.5
# How firmly a fork stays where thinning left it, as against one branch's line.
_STIFFNESS = 0.02
_LONGEST_LEVER = 3
_TANGENT_STEPS = 3
# Rays start by turns at these places in a pixel, or they would meet only a diagonal's corners.
_ALONG_A_PIXEL = np.array([-1 / 3, 0, 1 / 3], np.float32)


def _norms(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _unit(vectors: Array) -> Array:
    """Along the last axis. A vector of no length gets any direction."""
    norms = _norms(vectors)[..., None]
    return (vectors + (norms == 0)) / np.where(norms == 0, math.sqrt(vectors.shape[-1]), norms)


def _sums(groups: Array, rows: Array, count: int) -> Array:
    columns = rows.reshape(len(rows), -1).T
    return np.stack([np.bincount(groups, each, count) for each in columns], 1).reshape(
        count, *rows.shape[1:]
    )


def _normals(tangents: Array) -> Array:
    """``(points, dims - 1, dims)``: unit vectors at right angles to these, and to each other."""
    if tangents.shape[1] == 2:
        return (tangents[:, ::-1] * np.array([1, -1], tangents.dtype))[:, None]
    # As Duff et al. (2017) find them, with no special case.
    a, b, c = tangents.T
    sign = np.copysign(1, c)
    scale = -1 / (sign + c)
    first = [1 + sign * a * a * scale, sign * a * b * scale, -sign * a]
    second = [a * b * scale, sign + b * b * scale, -b]
    return np.stack(first + second, 1).reshape(-1, 2, 3)


class Branches(NamedTuple):
    """A row for each. Nodes are numbered anyhow, and places are in the unit of the steps."""

    nodes: Array
    degrees: Array
    # ``(rows, 2, dims)``.
    ends: Array
    lengths: Array
    widths: Array
    least_widths: Array
    # How far the mask goes on beyond the tips.
    caps: Array
    # The flat places of their pixels, and where each one's start.
    pixels: Array
    starts: Array


class CentreLines:
    """Of a bool mask with a margin. ``steps`` is the size of a pixel, whose smallest side is 1.

    Pairs of columns are a branch's two ends. A *trim* counts points from such an end.
    """

    def __init__(self, mask: Array, steps: Array) -> None:
        self.mask = mask
        self.steps = steps
        lines = connected.thinned(torch.from_numpy(mask), mask.ndim).numpy().ravel()
        self.pixels = np.flatnonzero(lines)
        self.points = np.stack(np.unravel_index(self.pixels, mask.shape), 1) * steps
        offsets, detours = kernels.neighbourhood(mask.ndim)
        ways = (offsets @ mask.strides, detours, mask.shape[-1])
        self.segments = kernel(kernels.segments)(lines, self.pixels, *ways)
        path, starts = self.segments
        ends = path[np.stack([starts[:-1], starts[1:] - 1], 1)].ravel()
        self.joints, self.joint_of_end = np.unique(ends, return_inverse=True)
        # Several joints may become one node.
        self.node_of_joint = np.arange(len(self.joints))
        compass = kernels.compass(mask.ndim)
        rays = np.broadcast_to(compass, (len(self.joints), *compass.shape))
        self.radius_of_joint = self._reaches(self.joints, rays).min(1)
        self.is_kept = np.ones(len(starts) - 1, bool)

    def _reaches(self, points: Array, directions: Array, shifts: Array | None = None) -> Array:
        return reaches(self.mask, self.pixels[points], directions, self.steps, shifts)

    def _link(self) -> bool:
        """Join the kept segments into branches, and say whether there are any."""
        node_of_end = self.node_of_joint[self.joint_of_end]
        ends = np.flatnonzero(np.repeat(self.is_kept, 2))
        degrees = np.bincount(node_of_end[ends], minlength=len(self.joints))
        passed = ends[degrees[node_of_end[ends]] == 2]
        pairs = passed[np.argsort(node_of_end[passed], kind="stable")].reshape(-1, 2)
        partners = np.full(len(node_of_end), -1)
        partners[pairs] = pairs[:, ::-1]
        found = kernel(kernels.chain)(*self.segments, self.is_kept, partners)
        self.path, self.starts, ends, self.branch_of_segment = found
        self.curve = self.points.take(self.path, 0)
        self.nodes = node_of_end[ends]
        self.degrees = degrees[self.nodes]
        self.radii = self.radius_of_joint[self.joint_of_end[ends]].astype(float)
        self.counts = np.diff(self.starts) - 1
        untrimmed = np.zeros_like(ends)
        self.rough = self._lengths(untrimmed, self._points_at(untrimmed), np.full(len(ends), 1))
        return len(ends) > 0

    def _bounds(self, trims: Array) -> Array:
        return np.stack([self.starts[:-1] + trims[:, 0], self.starts[1:] - 1 - trims[:, 1]], 1)

    def _points_at(self, trims: Array) -> Array:
        return self.curve[self._bounds(trims)]

    def _lengths(self, trims: Array, ends: Array, smoothing: Array) -> Array:
        return kernel(kernels.lengths)(self.curve, self._bounds(trims), ends, smoothing)

    def _trims(self, distances: Array) -> Array:
        """They leave at least one point."""
        counts = self.counts[:, None]
        wanted = np.ceil(distances * counts / self.rough[:, None].clip(1))
        share = np.minimum(counts / wanted.sum(1, keepdims=True).clip(1), 1)
        return (wanted * share).astype(np.int64)

    def _lines(self, trims: Array, radii: Array) -> tuple[Array, Array]:
        """A point and a direction into its branch, of the line on which each end should lie."""
        counts = self.counts[:, None]
        stretch = (
            np.maximum(_STRAIGHT * radii, _STRAIGHT_PIXELS) * counts / self.rough[:, None].clip(1)
        )
        stretch = np.minimum(
            np.ceil(stretch).astype(np.int64), counts - trims.sum(1, keepdims=True)
        )
        # A branch that is too short has the direction of its whole line.
        first = np.where(stretch < 3, 0, trims)
        last = np.where(stretch < 3, counts, trims + stretch)
        outer, middle, inner = map(self._points_at, (first, (first + last) // 2, last))
        directions = _unit(inner - outer)
        # A line that curves leaves its chord, as a parabola would. Half a pixel of sag is noise.
        sags = middle - outer
        sags -= directions * (sags * directions).sum(2, keepdims=True)
        certainty = 1 - 0.5 / _norms(sags).clip(0.5)
        lever = (4 * first * last / (last - first).clip(1) ** 2).clip(max=_LONGEST_LEVER)
        return outer - sags * (certainty * lever)[..., None], directions

    def _drop(self, branches: Array) -> None:
        is_dropped = np.zeros(len(self.nodes) + 1, bool)
        is_dropped[branches] = True
        self.is_kept &= ~is_dropped[self.branch_of_segment]

    def _drop_spurs(self, is_short: Array, lengths: Array) -> bool:
        """Shortest first, and only while their fork stays one, so that a line keeps its end."""
        spurs = np.flatnonzero(is_short & (self.degrees.min(1) == 1) & (self.degrees.max(1) > 2))
        forks = self.nodes[spurs, self.degrees[spurs].argmax(1)]
        order = np.lexsort((lengths[spurs], forks))
        spurs, forks = spurs[order], forks[order]
        ranks = np.arange(len(forks)) - np.searchsorted(forks, forks)
        self._drop(spurs[ranks < self.degrees[spurs].max(1) - 2])
        return len(spurs) > 0

    def _drop_corners(self) -> bool:
        at_tips = (self.radii * (self.degrees == 1)).sum(1)
        at_forks = self.radii.sum(1) - at_tips
        return self._drop_spurs(self.rough + at_tips <= _SPUR * at_forks + _SPUR_PIXELS, self.rough)

    def _merge_crossings(self) -> None:
        """A branch between forks goes if it lies where those round it overlap."""
        _, own = self._lines(self._trims(_BENT * self.radii), self.radii)
        others = (
            _sums(self.nodes.ravel(), own.reshape(self.nodes.size, -1), len(self.joints))[
                self.nodes
            ]
            - own
        )
        lead_away = (self.degrees == 3) & ((others * own).sum(2) < 0)
        sines = np.sqrt((1 - lead_away * (others**2).sum(2) / 4).clip(0)).max(1)
        spread = np.maximum(_OVERLAP / sines.clip(math.sin(_SHARPEST)), 1)
        is_within = self.rough <= spread * (self.radii.sum(1) + _OVERLAP_PIXELS)
        bridges = np.flatnonzero(is_within & (self.degrees > 2).all(1))
        self._drop(bridges)
        pairs = torch.from_numpy(self.nodes[bridges].T.copy())
        self.node_of_joint = components.roots_by_hooking(len(self.joints), [pairs]).numpy()

    def _cross_sections(self) -> tuple[Array, Array]:
        """At each point of the path: the mask's width across it, and the way to its middle."""
        places = np.arange(len(self.path))
        ahead = np.minimum(places + _TANGENT_STEPS, np.repeat(self.starts[1:] - 1, self.counts + 1))
        firsts = np.repeat(self.starts[:-1], self.counts + 1)
        behind = np.maximum(places - _TANGENT_STEPS, firsts)
        chords = self.curve.take(ahead, 0) - self.curve.take(behind, 0)
        tangents = _unit(chords.astype(np.float32))
        normals = _normals(tangents)
        across_a_pixel = 1 / np.abs(tangents / self.steps.astype(np.float32)).T.copy().max(0)
        shifts = tangents * (across_a_pixel * _ALONG_A_PIXEL[(places - firsts) % 3])[:, None]
        there, back = (self._reaches(self.path, way, shifts) for way in (normals, -normals))
        # Thinning is off by no more than a pixel; a ray that runs further has met a side branch.
        offsets = ((there - back) / 2).clip(-1, 1)
        return np.einsum("nr->n", there + back) / normals.shape[1], np.einsum(
            "nr,nra->na", offsets, normals
        )

    def _past_old_forks(self, along: Array) -> None:
        """Where a spur has gone, rays ran down it. Those widths are bridged from either side."""
        radii = np.zeros(len(self.pixels), np.int32)
        radii[self.joints] = np.ceil(self.radius_of_joint) + 1
        reaches = radii[self.path]
        reaches[self.starts[:-1]] = reaches[self.starts[1:] - 1] = 0
        places = np.flatnonzero(reaches)
        owners = np.searchsorted(self.starts, places, "right")
        firsts = np.maximum(places - reaches[places], self.starts[owners - 1] + 1)
        stops = np.minimum(places + reaches[places] + 1, self.starts[owners] - 1)
        steps = np.bincount(firsts, minlength=len(along)) - np.bincount(stops, minlength=len(along))
        is_near = steps.cumsum() > 0
        along[is_near] = np.interp(
            np.flatnonzero(is_near), np.flatnonzero(~is_near), along[~is_near]
        )

    def _means(self, along: Array, trims: Array) -> Array:
        first, last = self._bounds(trims).T
        totals = np.cumsum(along, dtype=float)
        return (totals[last] - totals[first] + along[first]) / (last - first + 1)

    def _least(self, along: Array, trims: Array) -> Array:
        # The mean of three evens out the pixels' steps.
        evened = np.convolve(along, np.ones(3, along.dtype) / 3)[1:]
        first, last = self._bounds(trims).T
        return np.minimum.reduceat(evened, np.stack([first, last + 1], 1).ravel())[::2]

    def _forks(self, trims: Array, anchors: Array, directions: Array) -> Array:
        """Each end's node: where its branches' lines come closest, if that is near on the mask."""
        count = len(self.joints)
        dims = self.mask.ndim
        centres = _sums(self.node_of_joint, self.points[self.joints], count)
        centres /= np.bincount(self.node_of_joint, minlength=count).clip(1)[:, None]
        votes = (self.counts - trims.sum(1) >= 3)[:, None, None, None]
        across = votes * (np.eye(dims) - directions[..., None] * directions[..., None, :])
        pulls = np.einsum("...ij,...j", across, anchors - centres[self.nodes])
        nodes = self.nodes.ravel()
        firmness = _sums(nodes, across.reshape(-1, dims, dims), count) + _STIFFNESS * np.eye(dims)
        shifts = np.linalg.solve(firmness, _sums(nodes, pulls.reshape(-1, dims, 1), count))[..., 0]
        pixels = np.rint((centres + shifts) / self.steps).astype(np.int64)
        is_fit = self.mask.ravel()[np.ravel_multi_index(tuple(pixels.T), self.mask.shape, "clip")]
        is_fit &= _norms(shifts) <= _STRAIGHT * self.radius_of_joint + 1
        return (centres + shifts * is_fit[:, None])[self.nodes]

    def _measured(self) -> Branches:
        along, to_middles = self._cross_sections()
        untrimmed = self._points_at(np.zeros_like(self.nodes))
        self.curve += to_middles
        self._past_old_forks(along)
        is_tip = self.degrees == 1
        is_fork = self.degrees > 2
        halves = self._means(along, self._trims(_BENT * self.radii * is_fork))[:, None] / 2
        radii = np.where(is_fork, self.radii, halves) * (self.degrees != 2)
        # A tip that has kept to the middle has not bent.
        bent = _BENT * (radii - is_tip * self.radii / 2).clip(0)
        trims = self._trims(bent)
        anchors, directions = self._lines(trims, np.where(is_tip, radii / 2, radii))
        ends = np.where(is_fork[..., None], self._forks(trims, anchors, directions), untrimmed)
        # A fork may have moved up one of its branches.
        trims = self._trims(bent + ((ends - untrimmed) * directions).sum(2).clip(0))
        # A tip is the centre of the last disc that fits.
        last_points = self.path[self._bounds(trims)][is_tip]
        to_rims = self._reaches(last_points, -directions[is_tip][:, None])[:, 0]
        caps = np.zeros_like(radii)
        caps[is_tip] = np.minimum(radii[is_tip], to_rims)
        trimmed = self._points_at(trims)
        # A ray may leave a thin and ragged line early, where thinning has kept to it.
        thinned = ((trimmed - untrimmed) * directions).sum(2) + self.radii - radii
        onwards = np.maximum(to_rims - caps[is_tip], thinned[is_tip])
        ends[is_tip] = trimmed[is_tip] - directions[is_tip] * onwards[:, None]
        # Across a junction, a ray may run down another branch.
        is_crowded = is_fork.any(1) & (self.counts - trims.sum(1) < 3)
        widest = np.where(is_crowded, 2 * self.radii.max(1), np.inf)
        widths = np.minimum(self._means(along, trims), widest)
        least = np.minimum(self._least(along, trims), widths)
        lengths = self._lengths(trims, ends, np.rint(widths / 5).astype(np.int64).clip(2))
        pixels = self.pixels.take(self.path)
        return Branches(
            self.nodes, self.degrees, ends, lengths, widths, least, caps.sum(1), pixels, self.starts
        )

    def branches(self, prune: float = 0) -> Branches | None:
        """With no spur shorter than ``prune``; None if there is no line."""
        is_merged = False
        while self._link():
            if self._drop_corners():
                continue
            if not is_merged:
                self._merge_crossings()
                is_merged = True
                continue
            found = self._measured()
            if not self._drop_spurs(found.lengths < prune, found.lengths):
                return found
        return None
