"""What the nets for few labels learn from the labels before they train."""

import math
from collections.abc import Sequence

from torch import Tensor

from .._adapters.contract import Finished
from ._fragments import FragmentOpening
from ._net import Net

# Objects are rare, so a net that starts by doubting them learns sooner.
RARE = -2.0


class FewLabelNet(Net, Finished):
    """It suits itself to the objects' width, and ends in an opening that drops fragments."""

    def __init__(self, object_width: float | None, least_cover: float | None) -> None:
        super().__init__()
        if object_width is not None and not 0 < object_width < math.inf:
            raise ValueError(f"object_width must be null or positive, got {object_width}")
        self.finish = FragmentOpening(least_cover)
        self.config = {"object_width": object_width, "least_cover": least_cover}

    @property
    def object_width(self) -> float | None:
        return self.config["object_width"]

    def adapt_to(self, object_width: float, masks: Sequence[Tensor] = ()) -> str | None:
        self.finish.allow(masks)
        self.config["least_cover"] = self.finish.least_cover
        self.config["object_width"] = self.object_width or object_width
        return self.finish.describe()
