"""Choose the torch device that a command runs on."""

import torch

from torch_af2ba.cli.errors import InputError, first_line


def choose_device(name: str | None) -> str:
    """The named device, checked before any slow work; with no name, CUDA if there is one."""
    if name is None:
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, device=name).item()
    except Exception as error:  # each backend raises its own type
        reason = first_line(error).split(". ")[0]
        raise InputError(f"--device {name} cannot be used ({reason}); try --device cpu") from error
    return name
