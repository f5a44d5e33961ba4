"""Bool state that tools which average models leave alone."""

import contextlib
from collections.abc import Iterator
from typing import Any, ClassVar, Self

from torch.nn import Module


class WithBools(Module):
    """The attributes in ``_bools`` are moved, stored and loaded as buffers are.

    They are none at other times, since ``AveragedModel`` does arithmetic on every buffer.
    """

    _bools: ClassVar[tuple[str, ...]] = ()

    @contextlib.contextmanager
    def _as_buffers(self) -> Iterator[None]:
        for name in self._bools:
            self._buffers[name] = vars(self).pop(name)
        try:
            yield
        finally:
            for name in self._bools:
                vars(self)[name] = self._buffers.pop(name)

    def _apply(self, *arguments: Any, **keywords: Any) -> Self:
        with self._as_buffers():
            return super()._apply(*arguments, **keywords)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        with self._as_buffers():
            super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        with self._as_buffers():
            super()._load_from_state_dict(*arguments)
