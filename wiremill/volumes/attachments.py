"""What later stages add to a layer's folder and name in its info: scales, meshes and the like."""

from typing import Any

from wiremill.volumes.store import Store


def attach(layer: Store, key: str) -> None:
    """Name the folder `key` under the info's entry of the same name."""
    layer.put_json("info", layer.get_json("info") | {key: key})


def attach_scales(layer: Store, scales: list[dict[str, Any]]) -> None:
    info, keys = layer.get_json("info"), {scale["key"] for scale in scales}
    others = [scale for scale in info["scales"] if scale["key"] not in keys]
    layer.put_json("info", info | {"scales": [*others, *scales]})


def is_attached(layer: Store, key: str) -> bool:
    """Whether the layer's info names the folder `key`."""
    info = layer.get_json("info") or {}
    return key in info or any(scale["key"] == key for scale in info.get("scales", ()))


def detach(layer: Store, key: str) -> None:
    """Take the folder `key` out of a layer's info, if the layer exists."""
    if info := layer.get_json("info"):
        info.pop(key, None)
        info["scales"] = [scale for scale in info["scales"] if scale["key"] != key]
        layer.put_json("info", info)
