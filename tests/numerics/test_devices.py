"""A device that torch refuses is refused with torch's own reason."""

import warnings

import pytest
import torch

from gprisk import InputError
from gprisk.numerics.devices import find_device


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has CUDA")
def test_the_error_of_this_build_is_passed_on():
    with pytest.raises((AssertionError, RuntimeError)) as theirs:
        torch.zeros(1, device="cuda")
    with pytest.raises(InputError, match=r"pytorch\.org") as ours:
        find_device("cuda")
    assert " ".join(str(theirs.value).split()) in str(ours.value)
    assert torch.__version__ in str(ours.value)


def test_warnings_about_the_card_and_the_driver_are_passed_on(monkeypatch):
    def zeros(*_, **__):
        warnings.warn("Tesla V100 with CUDA capability sm_70\n is not compatible", stacklevel=1)
        raise RuntimeError("no kernel image is available")

    def is_available():
        warnings.warn("The NVIDIA driver on your system is too old", stacklevel=1)

    monkeypatch.setattr(torch, "zeros", zeros)
    monkeypatch.setattr(torch.cuda, "is_available", is_available)
    with pytest.raises(InputError, match=r"sm_70 is not compatible.*too old.*no kernel image"):
        find_device("cuda")


def test_a_warning_about_a_device_that_works_is_not_swallowed(monkeypatch):
    def zeros(*_, **__):
        warnings.warn("This card is slow", stacklevel=1)
        return torch.empty(1)

    monkeypatch.setattr(torch, "zeros", zeros)
    with pytest.warns(UserWarning, match="This card is slow"):
        find_device("cuda")
