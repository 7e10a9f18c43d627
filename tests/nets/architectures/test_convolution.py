import copy
import ctypes

import pytest
import torch

from wiremill.nets.architectures.convolution import Convolution


@pytest.fixture(autouse=True)
def _new_memory_holds_nan():
    """glibc's M_PERTURB fills what it hands out with the complement of this value's low byte."""
    ctypes.CDLL(None).mallopt(-6, 256)
    yield
    ctypes.CDLL(None).mallopt(-6, 0)


@pytest.mark.parametrize(("kernel", "dilation"), [(3, 1), (3, 2), ((1, 5, 5), 1)])
def test_bfloat16_gradients_are_right_on_thin_patches(kernel, dilation):
    """`Conv3d` fails this at a depth of 2, on CPUs with bfloat16."""
    torch.manual_seed(0)
    for shape in [(depth, side, side) for depth in range(1, 7) for side in (1, 16)]:
        ours = Convolution(4, 4, kernel, padding="same", dilation=dilation).bfloat16()
        exact = copy.deepcopy(ours).double()
        x, gradient = torch.randn(2, 1, 4, *shape).bfloat16()
        ours.to(memory_format=torch.channels_last_3d)
        ours(x.contiguous(memory_format=torch.channels_last_3d)).backward(gradient)
        torch.nn.Conv3d.forward(exact, x.double()).backward(gradient.double())
        error = (ours.weight.grad - exact.weight.grad).abs().max()
        assert error <= 0.02 * exact.weight.grad.abs().max(), shape
