"""What torch is doing around a call: running it, tracing it or transforming it."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

_translates_extremes = ContextVar("lmm_torch_translates", default=False)


def is_in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def would_drop_tangents() -> bool:
    """Whether a jvp is under way with no Function around to take care of it."""
    return is_in_forward_mode() and torch._C._is_fwd_grad_enabled()


def is_transformed() -> bool:
    """Whether vmap, grad, jvp or forward-mode AD is active."""
    return torch._C._are_functorch_transforms_active() or is_in_forward_mode()


def is_traced() -> bool:
    """Whether operations are being recorded, so that values must not steer Python."""
    if torch.compiler.is_compiling():
        return True
    if torch._C._get_tracing_state() is not None:
        raise NotImplementedError(
            "TorchScript cannot trace lmm_torch; use torch.export, or ONNX export with dynamo=True"
        )
    return torch._C._len_torch_dispatch_stack() > 0


def is_exporting_onnx() -> bool:
    # Asking torch.onnx imports it, which eager calls should not pay for.
    return is_traced() and torch.onnx.is_in_onnx_export()


@contextlib.contextmanager
def translating_extremes() -> Iterator[None]:
    """For an export to ONNX that is given ``onnx_nodes.TRANSLATIONS``."""
    token = _translates_extremes.set(True)
    try:
        yield
    finally:
        _translates_extremes.reset(token)


def needs_portable(k: int) -> bool:
    """Whether the k-th largest must be written in operations that ONNX has."""
    return is_exporting_onnx() and not (k == 1 and _translates_extremes.get())


def is_readable(tensor: Tensor) -> bool:
    """Whether Python can branch on the values, with no device sync and no trace to break."""
    return (
        not is_traced()
        and tensor.is_cpu
        and not torch._C._are_functorch_transforms_active()
        and type(tensor) is not torch._subclasses.FakeTensor
    )


def is_eager(*tensors: Tensor) -> bool:
    """Whether they are ordinary memory on any device, so that kernels may skip the dispatcher."""
    if is_traced() or is_transformed():
        return False
    # This finds fake and distributed tensors, and the batches of vectorised gradients.
    return not any(map(torch._C._dispatch_isTensorSubclassLike, tensors))


def is_plain(tensor: Tensor) -> bool:
    """Whether it is ordinary CPU memory."""
    return is_eager(tensor) and tensor.is_cpu


def has_forward_hooks(module: torch.nn.Module) -> bool:
    """Whether someone watches its calls, as pruning does, so that none may be skipped."""
    return bool(module._forward_hooks or module._forward_pre_hooks)


def cpu_has_bfloat16() -> bool:
    """Without instructions of its own for it, a CPU is many times slower in bfloat16."""
    checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    is_wide = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return is_wide and any(getattr(torch.cpu, check, bool)() for check in checks)


def version_of(tensor: Tensor) -> int | None:
    """It rises with each write in place. Tensors of inference mode have none."""
    return None if tensor.is_inference() else tensor._version


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being recorded."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()
