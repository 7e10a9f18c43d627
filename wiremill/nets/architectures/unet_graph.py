"""The U-Net of `unet` as an OpenVINO graph, in float32 or in 8-bit integers. Needs no torch.

Each layer's input is rounded to 256 levels up to a range that calibration found, and each output
channel's weights to 127 levels. With no more than that, the 16-bit sums of processors without VNNI
cannot overflow, so that all x86 processors add up the same integers.
"""

import sys
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from wiremill.nets.models import Card
from wiremill.nets.tasks import count_inputs

# OpenVINO's model converter reports to Intel as it is imported, and the rest does without it.
sys.modules.setdefault("openvino.tools.ovc", None)  # type: ignore[arg-type]
import openvino  # noqa: E402
from openvino import opset13 as ops  # noqa: E402

_TOP_WEIGHT, _EPSILON = 63, 1e-5
_ONE_CORE = {
    "INFERENCE_NUM_THREADS": 1,
    "NUM_STREAMS": 1,
    "ENABLE_CPU_PINNING": False,
    "INFERENCE_PRECISION_HINT": "f32",
}


class Graph:
    """A U-Net's graph for inputs of one (z, y, x) `shape`: in int8 with `ranges`, else float32.

    `rounded` are the values that `ranges` are for, in the same order.
    """

    def __init__(
        self,
        card: Card,
        weights: Mapping[str, np.ndarray],
        shape: Sequence[int],
        ranges: Sequence[float] | None = None,
    ) -> None:
        self._card, self._weights, self._ranges = card, weights, ranges
        self.rounded: list[Any] = []
        self._signed: list[Any] = []
        self._inputs = ops.parameter([1, count_inputs(card.task), *shape], np.float32)
        self.probabilities = ops.sigmoid(self._unet(self._round(self._inputs, signed=True)))

    def compile(self, outputs: Sequence[Any]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """A function from (channel, z, y, x) float32 inputs to the values of `outputs`."""
        model = openvino.Model(list(outputs), [self._inputs])
        request = openvino.Core().compile_model(model, "CPU", _ONE_CORE).create_infer_request()
        return lambda inputs: [batch[0] for batch in request.infer([inputs[None]]).to_tuple()]

    def _unet(self, x: Any) -> Any:
        architecture = self._card.architecture
        pool, levels = [2 if architecture.isotropic else 1, 2, 2], len(architecture.widths)
        skips = [self._block(self._layer(x, "stem"), "down.0")]
        for level in range(1, levels):
            pooled = ops.max_pool(skips[-1], pool, [1] * 3, [0] * 3, [0] * 3, pool, "ceil")
            skips.append(self._block(pooled.output(0), f"down.{level}"))
        x = skips.pop()
        for level in reversed(range(levels - 1)):
            x = self._round(self._convolve(x, f"narrow.{level}"), signed=True)
            skip = skips.pop()
            x = self._round(ops.add(_enlarged(x, pool, skip.shape[2]), skip), signed=True)
            x = self._block(x, f"up.{level}")
        for number in range(len(architecture.head) - 1):
            x = self._layer(x, f"neck.{number}")
        return self._convolve(x, "head")

    def _block(self, x: Any, name: str) -> Any:
        x = self._layer(x, f"{name}.first")
        y = self._convolve(self._layer(x, f"{name}.middle"), f"{name}.last")
        y = self._round(ops.relu(ops.add(y, x)))
        return self._layer(y, f"{name}.extra") if self._card.architecture.blocks == "full" else y

    def _layer(self, x: Any, name: str) -> Any:
        return self._round(ops.relu(self._convolve(x, name)))

    def _round(self, x: Any, signed: bool = False) -> Any:
        self.rounded.append(x)
        if self._ranges is None:
            return x
        high = np.float32(self._ranges[len(self.rounded) - 1])
        low = np.float32(-high * 128 / 127 if signed else 0)
        x = ops.fake_quantize(x, low, high, low, high, 256)
        self._signed += [x] if signed else []
        return x

    def _convolve(self, x: Any, name: str) -> Any:
        kernel, bias = _folded(self._weights, name)
        if name == "head":
            kernel, bias = kernel[: self._card.channels], bias[: self._card.channels]
        weights = ops.constant(kernel)
        if self._ranges is not None:
            # For signed inputs oneDNN may halve the weights, and even ones stay exact. Where
            # OpenVINO shifts those inputs to unsigned ones, such doubled weights would overflow.
            gap = 2 if any(x is signed for signed in self._signed) and _keeps_signs() else 1
            unit = np.abs(kernel).max((1, 2, 3, 4), keepdims=True).clip(1e-12) / _TOP_WEIGHT
            whole = ops.constant((gap * np.rint(kernel / unit)).astype(np.int8))
            weights = ops.multiply(ops.convert(whole, np.float32), ops.constant(unit / gap))
        padding = [side // 2 for side in kernel.shape[2:]]
        sums = ops.convolution(x, weights, [1] * 3, padding, padding, [1] * 3)
        return ops.add(sums, ops.constant(bias.reshape(1, -1, 1, 1, 1)))


@cache
def _keeps_signs() -> bool:
    """Whether OpenVINO gives a convolution signed integers on this processor."""
    inputs = ops.parameter([1, 16, 1, 8, 8], np.float32)
    low, high = np.float32(-128), np.float32(127)
    whole = ops.convert(ops.constant(np.ones((16, 16, 1, 3, 3), np.int8)), np.float32)
    weights = ops.multiply(whole, ops.constant(np.full((16, 1, 1, 1, 1), 0.5, np.float32)))
    rounded = ops.fake_quantize(inputs, low, high, low, high, 256)
    sums = ops.convolution(rounded, weights, [1] * 3, [0, 1, 1], [0, 1, 1], [1] * 3)
    compiled = openvino.Core().compile_model(openvino.Model([sums], [inputs]), "CPU", _ONE_CORE)
    return any(
        step.get_input_element_type(0) == openvino.Type.i8
        for step in compiled.get_runtime_model().get_ops()
        if step.get_rt_info()["layerType"].astype(str) == "Convolution"
    )


def _folded(weights: Mapping[str, np.ndarray], name: str) -> tuple[np.ndarray, np.ndarray]:
    """A convolution's kernel and bias, with its batch norm if it has one."""
    if f"{name}.weight" in weights:
        return weights[f"{name}.weight"], weights[f"{name}.bias"]
    gain = weights[f"{name}.1.weight"] / np.sqrt(weights[f"{name}.1.running_var"] + _EPSILON)
    bias = weights[f"{name}.1.bias"] - gain * weights[f"{name}.1.running_mean"]
    return weights[f"{name}.0.weight"] * gain.reshape(-1, 1, 1, 1, 1), bias


def _enlarged(x: Any, factors: Sequence[int], depth: int) -> Any:
    """`x` with each voxel repeated, and the last section left out where `depth` is odd."""
    options = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
    scales, axes = np.array(factors, np.float32), np.arange(2, 5)
    x = ops.interpolate(x, scales, "nearest", "scales", axes=axes, **options)
    return x if x.shape[2] == depth else ops.slice(x, [0], [depth], [1], [2])
