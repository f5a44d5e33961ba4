"""What ``apply`` knows of each operator. It loads nothing heavy, since the help lists them."""

import enum
from typing import NamedTuple


class Gives(enum.Enum):
    """How a result is shown."""

    PICTURE = enum.auto()
    # Grey levels that are 0 where nothing was found.
    RESIDUE = enum.auto()
    # Numbers with no range of their own.
    RATIO = enum.auto()
    COUNT = enum.auto()
    MASK = enum.auto()


class Operator(NamedTuple):
    """The operator is the function of its name in ``functional``."""

    gives: Gives
    # The arguments that each ``--probe`` fills in turn, and how many of them must be given.
    probes: tuple[str, ...] = ("b",)
    needed: int = 1
    # The flags that are passed on under their own names.
    flags: tuple[str, ...] = ("M", "padding_mode")
    takes_mask: bool = False
    takes_marker: bool = False
    # Its --marker is a mask of seeds. For a watershed, each component is one.
    takes_seeds: bool = False


def _sliding(gives: Gives, *flags: str, probes: tuple[str, ...] = ("b",)) -> Operator:
    return Operator(gives, probes, len(probes), ("M", "padding_mode", *flags))


def _connected(gives: Gives, *flags: str) -> Operator:
    return Operator(gives, ("footprint",), 0, flags)


def _without_probe(*flags: str) -> Operator:
    return Operator(Gives.PICTURE, (), 0, flags)


def _on_masks(gives: Gives, probes: tuple[str, ...] = (), needed: int = 0) -> Operator:
    return Operator(gives, probes, needed, (), takes_mask=True)


# An argument of this name takes all the probes, as a list.
ALL_PROBES = "probes"

OPERATORS = {
    "alternating_sequential_filter": _sliding(Gives.PICTURE, probes=(ALL_PROBES,)),
    "area_closing": _connected(Gives.PICTURE),
    "area_opening": _connected(Gives.PICTURE),
    "asplund_distance": _sliding(Gives.RESIDUE, "tolerance"),
    "bottom_hat": _sliding(Gives.RESIDUE),
    "bump_detector": _sliding(Gives.RESIDUE, "k", probes=("left", "centre", "right")),
    "closing": _sliding(Gives.PICTURE),
    "closing_by_reconstruction": _sliding(Gives.PICTURE),
    "dilation": _sliding(Gives.PICTURE),
    "distance_transform": _on_masks(Gives.COUNT),
    "erosion": _sliding(Gives.PICTURE),
    "fill_holes": _connected(Gives.PICTURE),
    "geodesic_distance": Operator(Gives.COUNT, (), 0, ("M",), takes_seeds=True),
    "gradient": _sliding(Gives.RESIDUE),
    "h_basin": _connected(Gives.RESIDUE, "M"),
    "h_dome": _connected(Gives.RESIDUE, "M"),
    "h_maxima": _connected(Gives.MASK, "M"),
    "h_minima": _connected(Gives.MASK, "M"),
    "hit_or_miss": _on_masks(Gives.MASK, ("hit", "miss"), 2),
    "label": _on_masks(Gives.COUNT, ("footprint",)),
    "laplacian": _sliding(Gives.RESIDUE),
    "lower_bound_map": _sliding(Gives.PICTURE, "tolerance"),
    "median": _sliding(Gives.PICTURE),
    "multiplicative_asplund_distance": _sliding(Gives.RATIO, "tolerance"),
    "opening": _sliding(Gives.PICTURE),
    "opening_by_reconstruction": _sliding(Gives.PICTURE),
    "opening_difference": _sliding(Gives.RESIDUE, probes=("b", "b_ring")),
    "parabolic_closing": _without_probe("M"),
    "parabolic_dilation": _without_probe("M"),
    "parabolic_erosion": _without_probe("M"),
    "parabolic_opening": _without_probe("M"),
    "path_closing": _without_probe(),
    "path_opening": _without_probe(),
    "quantile": _sliding(Gives.PICTURE, "q"),
    "rank_max": _sliding(Gives.PICTURE, "k"),
    "rank_min": _sliding(Gives.PICTURE, "k"),
    "reconstruction": Operator(Gives.PICTURE, ("footprint",), 0, (), takes_marker=True),
    "regional_maxima": _connected(Gives.MASK),
    "regional_minima": _connected(Gives.MASK),
    "signed_distance": Operator(Gives.RATIO, (), 0, (), takes_mask=True),
    "skeleton": _on_masks(Gives.MASK),
    "thin": _on_masks(Gives.MASK),
    "top_hat": _sliding(Gives.RESIDUE),
    "upper_bound_map": _sliding(Gives.PICTURE, "tolerance"),
    "watershed": Operator(Gives.COUNT, ("footprint",), 0, (), takes_seeds=True),
}
