"""Which device trains."""

import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from lisco_core.errors import TrainingError

CPU, GPU = torch.device("cpu"), torch.device("cuda")
_TRIAL_STEPS = 4


def gpu_fault() -> str | None:
    """Why the GPU cannot be used. torch also reports one for which its build has no kernels, so this computes."""
    if not torch.cuda.is_available():
        return "torch finds no GPU on this machine"
    try:
        ones = torch.ones(2, 2, dtype=torch.float64, device=GPU)
        (ones @ ones).sin().sum().item()
    except (RuntimeError, AssertionError) as error:
        return f"this build of torch cannot compute on the GPU ({str(error).strip().splitlines()[0]})"
    return None


def usable_devices(name: str) -> list[torch.device]:
    """Those that the option `device` allows, a GPU first."""
    fault = "" if name == "cpu" else gpu_fault()
    if name == "cuda" and fault:
        raise TrainingError(f"`device` is cuda, but {fault}. Use auto or cpu.")
    return [CPU] if fault is not None else [GPU] if name == "cuda" else [GPU, CPU]


def quickest(devices: Sequence[torch.device], make_step: Callable[[torch.device], Callable[[], Tensor]]) -> int:
    """The index of the device that takes a few steps soonest. A step is hundreds of small operations, and a GPU
    may spend longer on launching them than a CPU does on computing them."""
    times = []
    for device in devices:
        step = make_step(device)
        float(step())  # the first loads libraries, and reading a value waits for the device
        began = time.perf_counter()
        for _ in range(_TRIAL_STEPS):
            loss = step()
        float(loss)
        times.append(time.perf_counter() - began)
    return times.index(min(times))
