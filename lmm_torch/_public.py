"""What all public functions and modules do alike with tensor subclasses and with the compiler."""

import functools
import sys
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
import wrapt
from torch import Tensor

from ._conditions import Heights, is_strict, with_mark
from ._kernels.dispatch import modes

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# Most arguments, which need no second look.
_ORDINARY = frozenset({Tensor, torch.nn.Parameter, int, float, str, type(None)})


def _is_wrapper(value: Any) -> bool:
    """Whether it is an ordinary tensor in another class, as MONAI's and torchvision's are."""
    if type(value) in _ORDINARY or not isinstance(value, Tensor):
        return False
    return type(value).__torch_dispatch__ is Tensor.__torch_dispatch__


def plain(value: Any) -> Any:
    """Without such a class, which slows every operation and may compute in its own way."""
    if not _is_wrapper(value):
        return value
    with torch._C.DisableTorchFunctionSubclass():
        bare = value.view_as(value)  # The compiler cannot trace as_subclass(Tensor).
    if torch.compiler.is_dynamo_compiling() and bare.is_floating_point():
        # Torch 2.14 drops a view or a clone, and then fails to give the subclass to our operators.
        bare = bare.neg().neg()
    return with_mark(bare) if isinstance(value, Heights) else bare


def _wrapped_like(result: Tensor, given: Tensor) -> Tensor:
    kind = type(given)
    tv_tensors = sys.modules.get("torchvision.tv_tensors")
    if tv_tensors and issubclass(kind, tv_tensors.TVTensor):
        return result.as_subclass(kind)
    # The class then hands on what it does after one of torch's own functions, such as conv2d.
    return kind.__torch_function__(_last, (kind,), (given, result))


def _last(*arguments: Any) -> Any:
    return arguments[-1]


def _in_type_of(result: Any, arguments: list[Any]) -> Any:
    """That of the first tensor, or else of another that is shaped as the result."""
    if type(result) is tuple:
        return tuple([_in_type_of(each, arguments) for each in result])
    if not isinstance(result, Tensor):
        return result
    first, *others = [value for value in arguments if isinstance(value, Tensor)]
    for given in [first, *[each for each in others if each.shape == result.shape]]:
        if _is_wrapper(given) and not isinstance(given, Heights):
            return _wrapped_like(result, given)
    return result


def _strictly(function: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> _Result:
    token = is_strict.set(True)
    try:
        return function(*args, **kwargs)
    finally:
        is_strict.reset(token)


_uncompiled = _strictly


def _hide_from_compiler(_: Any) -> None:
    global _uncompiled
    _uncompiled = torch.compiler.disable(_strictly)


# Doing so at once would import the compiler, which takes seconds.
wrapt.register_post_import_hook(_hide_from_compiler, "torch._dynamo")


def reading_values(function: Callable[..., _Result], /, *args: Any, **kwargs: Any) -> _Result:
    """Call a function that follows the values in Python.

    ``torch.compile`` leaves it out of its graph. It waits for a device anyway, and so do its
    checks.
    """
    return _uncompiled(function, *args, **kwargs)


def check_eager(f: Tensor) -> None:
    if f.is_meta or not modes.is_eager(f):
        raise ValueError("this operator follows the values, so it cannot be exported or vmapped")


def public(
    *, reads_values: bool = False, gives_a_map: bool = True
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Decorate a function or a ``forward``, which then sees plain tensors only.

    Args:
        reads_values: call it by ``reading_values``.
        gives_a_map: its result takes the class and the metadata of its input.
    """

    def decorate(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        def on_plain_tensors(*args: Any, **kwargs: Any) -> Any:
            given = [*args, *kwargs.values()]
            for value in given:
                if type(value) not in _ORDINARY and _is_wrapper(value):
                    break
            else:
                return function(*args, **kwargs)
            named = {name: plain(value) for name, value in kwargs.items()}
            result = function(*[plain(value) for value in args], **named)
            return _in_type_of(result, given) if gives_a_map else result

        def outside_graphs(*args: Any, **kwargs: Any) -> Any:
            return _uncompiled(on_plain_tensors, *args, **kwargs)

        wrapper = outside_graphs if reads_values else on_plain_tensors
        # The compiler keeps only a few graphs for each code object, so none may be shared.
        wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
        return functools.wraps(function)(wrapper)

    return decorate
