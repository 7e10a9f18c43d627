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


@pytest.mark.parametrize("kernel", [1, 3, (1, 3, 3), (1, 5, 5)])
@pytest.mark.parametrize("depth", [1, 2, 4, 5, 11])
def test_a_single_float32_patch_gives_what_torch_gives_in_float64(kernel, depth):
    torch.manual_seed(depth)
    ours = Convolution(3, 5, kernel, padding="same").to(memory_format=torch.channels_last_3d)
    exact = copy.deepcopy(ours).double()
    x, gradient = torch.randn(1, 3, depth, 6, 7), torch.randn(1, 5, depth, 6, 7)
    results = []
    for net, own in ((ours, x.clone()), (exact, x.double())):
        answer = net(own.requires_grad_())
        answer.backward(gradient.to(own.dtype))
        results.append([answer, own.grad, net.weight.grad, net.bias.grad])
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4, check_dtype=False)
