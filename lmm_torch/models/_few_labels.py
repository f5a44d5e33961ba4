"""What the nets for few labels learn from the labels before they train."""

import math

from ._net import Net

# Objects are rare, so a net that starts by doubting them learns sooner.
RARE = -2.0


class FewLabelNet(Net):
    """It suits itself to the objects' width."""

    def __init__(self, object_width: float | None) -> None:
        super().__init__()
        if object_width is not None and not 0 < object_width < math.inf:
            raise ValueError(f"object_width must be null or positive, got {object_width}")
        self.config = {"object_width": object_width}

    @property
    def object_width(self) -> float | None:
        return self.config["object_width"]

    def adapt_to(self, object_width: float) -> None:
        self.config["object_width"] = self.object_width or object_width
