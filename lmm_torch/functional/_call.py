"""One call of an operator: its checked operands, and the way into and out of its space."""

import enum
import math
from collections.abc import Sequence
from typing import Final, TypedDict

import torch
from torch import Tensor

from .. import _kernels
from .._checks import check_bound, check_choice, check_temperature, check_tensor, integer
from .._conditions import (
    DEFAULT_M,
    check_grey_levels,
    grey_levels,
    is_like_an_image,
    may_be_an_image,
    may_read,
    refuse_bytes,
    required,
    wrong_scale,
)
from .._heights import is_binary
from .._kernels import isomorphism
from .._kernels.border import Border
from .._kernels.residues import never_negative
from .._kernels.terms import NO_QUANTILE, Rank
from .._operands import as_footprint, as_heights, as_probe, float_dtypes
from ._geometry import Geometry, Ints, check_padding_value
from ._integers import as_floats, as_integers, check_dtype, integer_levels, kept_exact, within


class Space(enum.Enum):
    """An operator names one when it builds its ``Call``."""

    # Grey levels as they are. Operators that only select ask for this, and are then exact; they
    # get XI instead unless their probes are flat and their temperature is 0.
    GREY = enum.auto()
    # Here LIP sums are ordinary sums.
    XI = enum.auto()
    # After a second logarithm, LIP multiples are ordinary sums. Results stay in this unit.
    LOG_XI = enum.auto()


def enter(space: Space, grey: Tensor, M: float, precise: bool = False) -> Tensor:
    if space is Space.GREY:
        return grey
    if space is Space.XI:
        return isomorphism.xi(grey, M, precise)
    return never_negative(isomorphism.xi(grey, M, precise=True)).log()


def enter_level(space: Space, level: float, M: float) -> float:
    """``enter`` for one number, such as the border's."""
    if space is not Space.GREY:
        level = isomorphism.xi_of_number(level, M)
    if space is Space.LOG_XI:
        return math.log(level) if level else -math.inf
    return level


def in_log_xi(f: Tensor, M: float) -> Tensor:
    f = required(f, f < 0, "f must be at least 0 under the multiplicative law")
    return isomorphism.log_xi(f, M)


def leave(space: Space, u: Tensor, M: float) -> Tensor:
    if space is Space.XI:
        return isomorphism.xi_inverse(u, M)
    return isomorphism.clamp_to_black(u, M) if space is Space.GREY else u


class Options(TypedDict, total=False):
    """The keyword arguments that operators share; the module ``functional`` describes them."""

    M: float
    law: str
    origin: Ints | None
    padding: str | Ints
    padding_mode: str
    padding_value: float
    stride: Ints
    dilation_rate: Ints
    groups: int | None
    temperature: float
    dtype: torch.dtype | None
    memory_format: torch.memory_format


LAWS = ("additive", "multiplicative")
_FIRST = Rank()
_GEOMETRIC = frozenset({"origin", "padding", "padding_mode", "stride", "dilation_rate"})
_PLAIN = {axes: Geometry(axes, None, "same", "ignore", 1, 1) for axes in (1, 2, 3)}
_OPTIONS = tuple(Options.__annotations__)
# A private option for our own probes, which hold heights and need no check.
TRUSTED = "trusted"


def _probe_axes(f: Tensor, b: Tensor, name: str, groups: int | None) -> int:
    """Check that the shapes suit each other, and count the spatial axes."""
    axes = b.dim() if groups is None else b.dim() - 2
    if not 1 <= axes <= 3:
        problem = (
            f"{name} must have 1, 2 or 3 axes; for a bank of probes, pass groups"
            if groups is None
            else f"with groups, {name} must be a bank (out, C // groups, *size) of 1 to 3 axes"
        )
    elif b.numel() == 0:
        problem = f"{name} has an empty support; it needs at least one point"
    elif f.dim() < axes or (groups is not None and f.dim() - axes not in (1, 2)):
        layout = "(..., *size)" if groups is None else "(N, C, *size) or (C, *size)"
        problem = f"f must be {layout} with {axes} spatial axes"
    elif 0 in f.shape[-axes:]:
        problem = "f must have at least one pixel along each spatial axis"
    elif groups is not None and (f.shape[-axes - 1] != groups * b.shape[1] or b.shape[0] % groups):
        problem = (
            f"with groups={groups}, {name} must be (out, C // groups, *size), where C is the "
            "number of channels of f and groups divides both C and out"
        )
    else:
        return axes
    raise ValueError(
        f"{problem}; got f of shape {tuple(f.shape)}, {name} of shape {tuple(b.shape)}"
    )


def _check_options(options: Options) -> None:
    for option in options:
        if option not in _OPTIONS and option != TRUSTED:
            raise TypeError(f"unknown argument {option!r}; options are {', '.join(_OPTIONS)}")
    if "M" in options:
        check_bound(options["M"])
    if "law" in options:
        check_choice(options["law"], "law", LAWS)
    if "temperature" in options:
        check_temperature(options["temperature"])
    if options.get("memory_format") not in (None, torch.contiguous_format, torch.preserve_format):
        raise ValueError("memory_format must be torch.contiguous_format or torch.preserve_format")
    if "padding_value" in options:
        mode = options.get("padding_mode", "ignore")
        M = options.get("M", DEFAULT_M)
        check_padding_value(options["padding_value"], mode, M)


def _as_bank(b: Tensor, image: Tensor, axes: int) -> Tensor:
    b = as_heights(b)
    if b.dtype != image.dtype or b.device != image.device:
        b = b.to(image.device, image.dtype)
    front = (1, 1) if b.dim() == axes else b.shape[:2]
    return b.reshape(*front, *(1,) * (3 - axes), *b.shape[-axes:])


def _is_unread(b: Tensor) -> bool:
    """Whether it is integers that may be a footprint or heights, and Python may not look."""
    return not (b.is_floating_point() or b.dtype == torch.bool or may_read(b))


def _read_probe(f: Tensor, b: Tensor, name: str, options: Options, space: Space) -> Tensor:
    check_tensor(b, name)
    if TRUSTED in options:
        return b
    if not _is_unread(b):
        return as_probe(b, name)
    asked = options.get("dtype")
    is_refused_with_heights = f.dtype in (torch.uint8, torch.uint16) and "M" not in options
    if f.dtype == torch.bool or is_refused_with_heights or (asked and not asked.is_floating_point):
        return as_footprint(b, name)
    has_factors = space is Space.LOG_XI or options.get("law") == LAWS[1]
    return as_probe(b, name, one=float(has_factors))


class Call:
    """Holds the image as ``(N, C, D, H, W)`` and each probe as a bank of five axes.

    Nothing changes it once it is built.
    """

    def __init__(
        self, f: Tensor, probes: dict[str, Tensor], options: Options, space: Space = Space.XI
    ) -> None:
        _check_options(options)
        check_tensor(f, "f")
        M = options.get("M", DEFAULT_M)
        border = options.get("padding_value", 0.0)
        self.temperature: Final = options.get("temperature", 0.0)
        groups = options.get("groups")
        if groups is not None:
            groups = integer(groups, "groups", 1)

        self.names: Final = list(probes)
        self.is_trusted: Final = TRUSTED in options
        given = [_read_probe(f, b, name, options, space) for name, b in probes.items()]
        axes, *_ = [_probe_axes(f, b, name, groups) for name, b in probes.items()]
        self.geometry: Final = (
            _PLAIN[axes]
            if _GEOMETRIC.isdisjoint(options)
            else Geometry(
                axes,
                options.get("origin"),
                options.get("padding", "same"),
                options.get("padding_mode", "ignore"),
                options.get("stride", 1),
                options.get("dilation_rate", 1),
            )
        )
        for b in given[1:]:
            self._check_alike(given[0], b)

        self.is_flat: Final = all([b.dtype == torch.bool for b in given])  # noqa: C419
        only_selects = self.is_flat and not self.temperature
        self.space: Final = Space.XI if space is Space.GREY and not only_selects else space
        self.multiplies: Final = options.get("law") == LAWS[1] and self.space is Space.XI
        self.gives_a_picture: Final = space is Space.GREY
        if "M" not in options and self.space is not Space.GREY:
            refuse_bytes(f, "this operator")
            if may_be_an_image(f):
                given[0] = self._unless_an_image(f, given[0], list(probes.values()))
        asked = options.get("dtype")
        ordered = None
        dtype, working = float_dtypes(f, *given)
        check_dtype(asked, f, self.space is Space.GREY)
        if asked is None:
            is_mask = f.dtype == torch.bool
            f = kept_exact(f, dtype)
            is_binary = only_selects and is_mask and space is not Space.LOG_XI
            dtype = torch.bool if is_binary else dtype
        elif asked.is_floating_point:
            dtype = asked
            working = torch.promote_types(working, asked)
        else:
            f = integer_levels(within(f, asked), M)
            f, border, ordered = as_floats(f, border if self.geometry.mode == "constant" else None)
            dtype = asked
            working = f.dtype
            M = M if ordered is None else math.inf
        self.M: Final = M
        self.border: Final = border
        self.dtype: Final = dtype
        self.ordered: Final = ordered

        self.leading: Final = f.shape[:-axes] if groups is None else f.shape[: -axes - 1]
        self.channels: Final = () if groups is None else (given[0].shape[0],)
        channels = 1 if groups is None else f.shape[-axes - 1]
        image = f.reshape(math.prod(self.leading), channels, *(1,) * (3 - axes), *f.shape[-axes:])
        self.image: Final = image if image.dtype == working else image.to(working)
        self.is_channels_last: Final = (
            options.get("memory_format") == torch.preserve_format
            and f.dim() == axes + 2 >= 4
            and f.shape[1] > 1
            and f.stride(1) == 1
        )
        self.banks: Final = [_as_bank(b, self.image, axes) for b in given]

    def _unless_an_image(self, f: Tensor, b: Tensor, probes: list[Tensor]) -> Tensor:
        """A probe is far smaller than the image, and takes NaN to every output."""
        bad = is_like_an_image(f)
        if self.gives_a_picture and not self.temperature and all(map(_is_unread, probes)):
            bad = bad & ~torch.stack([is_binary(each) for each in probes]).all()
        if not (bad.is_cpu or may_read(bad)):
            b = as_heights(b).to(f.device, float_dtypes(f, b)[0])
        return required(b, bad, wrong_scale("this operator"))

    def _check_alike(self, first: Tensor, other: Tensor) -> None:
        spatial = first.dim() - self.geometry.axes
        centred = self.geometry.padding is None and self.geometry.origin is None
        alike = first.dim() == other.dim() and first.shape[:spatial] == other.shape[:spatial]
        if not (alike if centred else first.shape == other.shape):
            raise ValueError(
                f"{', '.join(self.names)} must have the same axes and channels, and the same size "
                f"if origin or padding is given; got {tuple(first.shape)} and {tuple(other.shape)}"
            )

    def _with_support(self, bank: Tensor, name: str, rank: int) -> Tensor:
        is_readable = may_read(bank)
        if rank == 1 and is_readable and bank.detach().amin().item() > -math.inf:
            return bank
        points = (bank != -math.inf).sum((1, 2, 3, 4), keepdim=True)
        late = not self.dtype.is_floating_point
        message = f"{name} has an empty support; it needs a point above -inf, or True"
        bank = required(bank, points == 0, message, late)
        if rank == 1:
            return bank
        most = f" ({int(points.min())}), got {rank}" if is_readable else ""
        message = f"k must be 1 to the size of {name}'s support{most}"
        return required(bank, points < rank, message, late)

    def checked_banks(self, ranks: Sequence[int] = ()) -> list[Tensor]:
        """On the condition that they are valid. ``ranks`` holds a rank for each."""
        if self.is_trusted:
            return self.banks
        bound = math.inf if self.multiplies or self.is_flat else self.M
        ranks = ranks or [1] * len(self.banks)
        return [
            self._with_support(grey_levels(bank, bound, name), name, rank)
            for bank, name, rank in zip(self.banks, self.names, ranks, strict=True)
        ]

    def enter(self, ranks: Sequence[int] = ()) -> list[Tensor]:
        """The checked image and then the banks, in the operator's space."""
        image = grey_levels(self.image, self.M, "f")
        banks = self.checked_banks(ranks)
        if self.multiplies:
            return [in_log_xi(image, self.M), *(self._log_factors(bank) for bank in banks)]
        if not self.is_flat:  # A footprint is the same in every space.
            banks = [enter(self.space, bank, self.M, precise=True) for bank in banks]
        return [enter(self.space, image, self.M), *banks]

    def _log_factors(self, bank: Tensor) -> Tensor:
        if self.is_flat:
            return bank
        is_negative = (bank < 0) & (bank != -math.inf)
        bank = required(bank, is_negative, "a multiplicative probe holds factors of at least 0")
        return never_negative(bank).log() * isomorphism.unit_of(self.M)

    @property
    def entered_border(self) -> Border:
        """In the operator's space."""
        if self.multiplies:
            return Border(self.geometry.mode, isomorphism.log_xi_of_number(self.border, self.M))
        return Border(self.geometry.mode, enter_level(self.space, self.border, self.M))

    def leave(self, u: Tensor) -> Tensor:
        """Return to grey levels, and to the caller's layout and dtype."""
        if self.multiplies and self.gives_a_picture:
            return self.restore(isomorphism.log_xi_inverse(u, self.M))
        return self.restore(leave(self.space, u, self.M))

    def _laid_out(self, grey: Tensor) -> Tensor:
        if self.is_channels_last:
            grey = grey.movedim(1, -1).contiguous().movedim(-1, 1)
        else:
            grey = grey.contiguous()
        # Inductor fails on a view of changing size that a convolution saves, and drops a clone.
        is_compiled = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
        return grey.neg().neg() if is_compiled else grey

    def restore(self, grey: Tensor) -> Tensor:
        grey = grey.reshape(*self.leading, *self.channels, *grey.shape[-self.geometry.axes :])
        grey = self._laid_out(grey)
        if self.dtype == torch.bool and self.ordered is None:
            return grey > 0
        if not self.dtype.is_floating_point:
            return as_integers(grey, self.ordered, self.dtype)
        return grey if grey.dtype == self.dtype else grey.to(self.dtype)

    def slide(
        self,
        u: Tensor,
        w: Tensor,
        sign: int,
        rank: Rank = _FIRST,
        reflected: bool = False,
        whole: bool = False,
    ) -> Tensor:
        """``sign`` times the term of that rank among ``sign * u + w`` in each window."""
        u, window = self.entered_border.extend(u, self.geometry.window(u, w, reflected, whole))
        w = w.flip(2, 3, 4) if reflected else w
        if self.temperature:
            return _kernels.soft_select(u, w, window, rank, sign, self.temperature)
        return _kernels.select(u, w, window, rank, sign)

    def dilate(self, u: Tensor, w: Tensor, whole: bool = False) -> Tensor:
        return self.slide(u, w, 1, reflected=True, whole=whole)

    def erode(self, u: Tensor, w: Tensor, k: int = 1, whole: bool = False) -> Tensor:
        return self.slide(u, w, -1, Rank(k), whole=whole)

    def filter_once(self, rank: Rank, sign: int) -> Tensor:
        """A whole dilation (``sign`` 1) or erosion (-1) of some rank, from grey levels to grey."""
        needed = (rank.k if rank.quantile == NO_QUANTILE else 1,)
        if self.temperature or self.multiplies:
            u, w = self.enter(needed)
            return self.leave(self.slide(u, w, sign, rank, reflected=sign > 0))
        bank = self.banks[0]
        border = Border(self.geometry.mode, self.border)
        window = self.geometry.window(self.image, bank, sign > 0, False)
        bank = bank.flip(2, 3, 4) if sign > 0 else bank

        def checked() -> Tensor:
            check_grey_levels(self.image, self.M, "f")
            (valid,) = self.checked_banks(needed)
            if valid is self.banks[0]:
                return bank
            return valid.flip(2, 3, 4) if sign > 0 else valid

        settings = (window, border, rank, sign, self.M, self.is_flat)
        return self.restore(_kernels.select_grey(self.image, bank, *settings, checked))
