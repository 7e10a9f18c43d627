import torch

from wiremill.nets.training.optimiser import _Float32Muon


def test_muon_in_float32_takes_the_steps_of_torchs_own():
    torch.manual_seed(0)
    gradients = [[torch.randn(shape) for shape in ((8, 40), (24, 6))] for _ in range(4)]
    moves = []
    for kind in (_Float32Muon, torch.optim.Muon):
        matrices = [torch.ones_like(own).requires_grad_() for own in gradients[0]]
        optimiser = kind(matrices, lr=0.1, weight_decay=0.5, adjust_lr_fn="match_rms_adamw")
        for step in gradients:
            for matrix, gradient in zip(matrices, step, strict=True):
                matrix.grad = gradient.clone()
            optimiser.step()
        moves.append([matrix.detach() - 1 for matrix in matrices])
        assert all("momentum_buffer" in own for own in optimiser.state_dict()["state"].values())
    torch.testing.assert_close(*moves, rtol=0, atol=0.01)  # bfloat16 has three digits
