"""Shape-aware losses."""

from typing import Any, Unpack

from torch import Tensor
from torch.nn import Module

from .._checks import integer
from .._operands import Spacing
from .._public import public, reading_values
from ..functional import _losses
from ..functional._losses import LossOptions, Maps


class ShapeLoss(Module):
    """What the losses share. Use each beside cross-entropy or Dice.

    Shapes: ``forward(scores, target)`` takes ``(N, C, *size)``, and class numbers ``(N, *size)`` or
    ``(N, 1, *size)``. One channel stands for two classes. The target may also be one map in
    ``[0, 1]`` for each channel. It returns a scalar, computed in
    float32 at least. A loss with a ``spacing`` takes the batch's own as a third argument.

    Args:
        from_logits: put the scores through a softmax, or with one channel a sigmoid. With a map
            for each of several channels, say which: ``"softmax"`` or ``"sigmoid"``. Otherwise the
            scores must lie in ``[0, 1]``.
        reduction: ``"none"`` gives each sample's own loss, ``(N,)``, and ``"sum"`` their sum. As in
            cross-entropy, ``"mean"`` weighs a sample by how much of it counts.
        ignore_index: the target's value where a pixel gets no gradient, and makes no contour.
        include_background: whether the first of several channels counts. If it is not given, it
            does with a map for each channel, and does not with class numbers.
        dims: how many of the last axes are spatial, if the shape leaves that open.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> logits, y = torch.randn(2, 3, 8, 8), torch.full((2, 8, 8), 255)
        >>> nn.HausdorffLoss(from_logits=True, ignore_index=255)(logits, y)
        tensor(0.)
    """

    def __init__(
        self,
        *,
        from_logits: bool | str = False,
        reduction: str = "mean",
        ignore_index: int | None = None,
        include_background: bool | None = None,
        dims: int | None = None,
    ) -> None:
        super().__init__()
        _losses.check_loss_options(from_logits, reduction)
        self.from_logits = from_logits
        self.reduction = reduction
        self.ignore_index = ignore_index
        self.include_background = include_background
        self.dims = dims

    def of_maps(self, maps: Maps, spacing: Spacing = None) -> Tensor:
        raise NotImplementedError

    @public(gives_a_map=False)
    def forward(self, probabilities: Tensor, target: Tensor, spacing: Spacing = None) -> Tensor:
        options = (self.from_logits, self.ignore_index, self.include_background, self.dims)
        return self.of_maps(
            _losses.maps_of(probabilities, target, *options, self.reduction), spacing
        )

    @property
    def config(self) -> dict[str, Any]:
        """The arguments that build it again, as a model file stores them."""
        return {
            name: value
            for name, value in vars(self).items()
            if name[0] != "_" and name != "training"
        }

    def extra_repr(self) -> str:
        shown = self.config
        return ", ".join(f"{name}={value}" for name, value in shown.items() if value is not None)


class CLDiceLoss(ShapeLoss):
    """[cldice_loss][lmm_torch.functional.cldice_loss] as a ``ShapeLoss``.

    Args:
        iterations: the erosions of the soft skeleton. By default the prediction takes 10, and the
            target as many as it needs.
        **options: [those of every loss][lmm_torch.nn.ShapeLoss], such as ``from_logits``.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> logits, y = torch.zeros(1, 2, 9, 9), torch.eye(9).long()[None]
        >>> nn.CLDiceLoss(from_logits=True)(logits, y).round(decimals=2)
        tensor(0.2900)
    """

    def __init__(self, iterations: int | None = None, **options: Unpack[LossOptions]) -> None:
        super().__init__(**options)
        self.iterations = None if iterations is None else integer(iterations, "iterations", 0)

    def of_maps(self, maps: Maps, spacing: Spacing = None) -> Tensor:
        return _losses.cldice(maps, self.iterations)


class BoundaryLoss(ShapeLoss):
    """[boundary_loss][lmm_torch.functional.boundary_loss] as a ``ShapeLoss``.

    Args:
        spacing: the size of a pixel along each spatial axis.
        **options: [those of every loss][lmm_torch.nn.ShapeLoss], such as ``from_logits``.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> logits, y = torch.zeros(1, 2, 9, 9), torch.eye(9).long()[None]
        >>> nn.BoundaryLoss(from_logits=True)(logits, y).round(decimals=2)
        tensor(1.0300)
    """

    def __init__(self, spacing: Spacing = None, **options: Unpack[LossOptions]) -> None:
        super().__init__(**options)
        self.spacing = spacing

    def of_maps(self, maps: Maps, spacing: Spacing = None) -> Tensor:
        return _losses.boundary(maps, self.spacing if spacing is None else spacing)


class HausdorffLoss(ShapeLoss):
    """[hausdorff_loss][lmm_torch.functional.hausdorff_loss] as a ``ShapeLoss``.

    Args:
        alpha: the power of the distances; a higher one penalises far errors more.
        spacing: the size of a pixel along each spatial axis.
        **options: [those of every loss][lmm_torch.nn.ShapeLoss], such as ``from_logits``.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> logits, y = torch.zeros(1, 2, 9, 9), torch.eye(9).long()[None]
        >>> nn.HausdorffLoss(from_logits=True)(logits, y).round(decimals=2)
        tensor(1.7600)
    """

    def __init__(
        self, alpha: float = 2.0, spacing: Spacing = None, **options: Unpack[LossOptions]
    ) -> None:
        super().__init__(**options)
        self.alpha = alpha
        self.spacing = spacing

    def of_maps(self, maps: Maps, spacing: Spacing = None) -> Tensor:
        return _losses.hausdorff(maps, self.alpha, self.spacing if spacing is None else spacing)


class SkeletonRecallLoss(ShapeLoss):
    """[skeleton_recall_loss][lmm_torch.functional.skeleton_recall_loss] as a ``ShapeLoss``.

    Args:
        radius: of the tube round the centre lines, in pixels.
        **options: [those of every loss][lmm_torch.nn.ShapeLoss], such as ``from_logits``.

    Raises:
        ValueError: if the shapes do not fit, a probability or a target is outside ``[0, 1]``, or a
            label is no class.

    Examples:
        >>> logits, y = torch.zeros(1, 2, 9, 9), torch.eye(9).long()[None]
        >>> nn.SkeletonRecallLoss(from_logits=True)(logits, y).round(decimals=2)
        tensor(0.5000)
    """

    def __init__(self, radius: int = 2, **options: Unpack[LossOptions]) -> None:
        super().__init__(**options)
        self.radius = integer(radius, "radius", 0)

    def of_maps(self, maps: Maps, spacing: Spacing = None) -> Tensor:
        return reading_values(_losses.skeleton_recall, maps, self.radius)
