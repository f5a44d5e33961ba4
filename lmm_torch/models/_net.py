"""What training, segmenting and model files ask of a net."""

from typing import Any

from torch.nn import Module


class Net(Module):
    """The base of our segmentation nets: images of any size to logits of that size.

    Any other module that returns logits or probabilities works too. It is padded as it needs, and
    its output is brought to the picture's size. Each attribute below is optional, in a subclass as
    in any other module. A statistic of the whole picture goes through ``nn.PictureStatistic``.

    Attributes:
        in_channels: those of the image. A grey picture is given three, or a colour one one.
        multiple: the side of a pixel at its coarsest level. Tiles are cut on this grid.
        reach: how many pixels away an output looks, which is a tile's margin; by default 256.
        largest_tile: the side of a tile beyond which it would need too much memory.
        takes_any_size: whether it needs no padding. Otherwise that is measured on thumbnails.
        gives_logits: False for probabilities. If it is unsaid, an output that a sigmoid, a softmax
            or the like keeps in ``[0, 1]`` is taken as those.
        encoder: the pretrained part, which trains at ``encoder_learning_rate``.
        config: the arguments that build it again, as JSON values or as modules that have one too.

    Examples:
        >>> isinstance(models.SegmentationNet(), models.Net)
        True
    """

    takes_any_size = True
    gives_logits: bool | None = True
    in_channels: int
    config: dict[str, Any]

    def output_bias(self) -> Any:
        """The parameter that is added to the logits last, if there is one."""

    def adapt_to(self, object_width: float) -> None:
        """Before it trains, ``fit`` tells a net the objects' width in pixels."""
