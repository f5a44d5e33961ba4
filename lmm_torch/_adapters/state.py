"""Whether stored weights fit a net."""

from typing import Any


def weight_shapes(state: dict[str, Any]) -> set[tuple[str, tuple[int, ...]]]:
    """Of a state dict, without the layers' settings, whose form depends on their version."""
    return {
        (key, tuple(value.shape))
        for key, value in state.items()
        if key.rpartition(".")[2] not in ("_extra_state", "heat")
    }
