"""Tile specs, transforms and point matches in the JSON of the Render service."""

import base64
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from wiremill.alignment.tiles.tile import Tile
from wiremill.alignment.transforms import Chain, Polynomial, Spline, pixel_domain, rotation
from wiremill.volumes.rows import Rows, group_starts

_PACKAGE = "mpicbg.trakem2.transform."
Json = Mapping[str, Any]


def transform_spec(step: Polynomial | Spline) -> dict[str, str]:
    if isinstance(step, Spline):
        affine = np.append(step.affine.matrix - np.eye(2), step.affine.coefficients[0])
        blocks = map(_packed, (affine, np.append(step.centres, step.weights.T)))
        name = "ThinPlateSplineTransform"
        words = ["ThinPlateSplineR2LogR", 2, len(step.centres), *blocks]
    elif step.degree == 1:
        name, words = "AffineModel2D", step.coefficients[[1, 2, 0]].ravel().tolist()
    else:
        name, words = "PolynomialTransform2D", step.coefficients.T.ravel().tolist()
    return {"type": "leaf", "className": _PACKAGE + name, "dataString": " ".join(map(str, words))}


def read_transforms(spec: Json, shared: Json) -> Iterator[Polynomial | Spline]:
    """The steps of a transform spec. `shared` has the specs that others refer to, by id."""
    if "refId" in spec:
        yield from read_transforms(shared[spec["refId"]], shared)
    elif "specList" in spec:
        for part in spec["specList"]:
            yield from read_transforms(part, shared)
    else:
        yield _leaf(spec["className"].rpartition(".")[2].lower(), spec["dataString"].split())


def _leaf(name: str, words: list[str]) -> Polynomial | Spline:
    if name == "thinplatesplinetransform":
        affine = np.zeros(6) if words[3] == "null" else _unpacked(words[3])
        centres, weights = np.split(_unpacked(words[4]), 2)
        linear = Polynomial.affine(affine[:4].reshape(2, 2) + np.eye(2), affine[4:])
        return Spline(linear, centres.reshape(-1, 2), weights.reshape(2, -1).T)
    numbers = np.array(words, float)
    match name:
        case "affinemodel2d":
            return Polynomial(numbers.reshape(3, 2)[[2, 0, 1]])
        case "translationmodel2d":
            return Polynomial.shift(*numbers.reshape(2))
        case "rigidmodel2d":
            return Polynomial.affine(rotation(numbers[0]), numbers[1:].reshape(2))
        case "polynomialtransform2d":
            return Polynomial(numbers.reshape(2, -1).T)
        case "nonlinearcoordinatetransform" | "nonlineartransform" | "lenscorrection":
            # Each term but the last is scaled by a mean and a variance. The last is 100.
            count = int(numbers[1])
            weights = numbers[2:][: 2 * count].reshape(count, 2)
            mean, variance = numbers[2 + 2 * count :][: 2 * count].reshape(2, count)[:, :-1]
            terms = weights[:-1] / variance[:, None]
            return Polynomial(np.vstack([100 * weights[-1] - mean @ terms, terms]))
    raise ValueError(f"transforms of the class {name} are not supported")


def _packed(numbers: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(numbers.astype(">f8").tobytes())).decode()


def _unpacked(text: str) -> np.ndarray:
    data = base64.b64decode(text.removeprefix("@"))
    return np.frombuffer(data if text[0] == "@" else zlib.decompress(data), ">f8").astype(float)


def tile_spec(tile: Tile) -> dict[str, Any]:
    def levels(url: str) -> dict[str, Any]:
        return {"0": {"imageUrl": quote(url, "/:") if url.startswith("file:") else url}}

    (width, height), (low, high) = tile.size.tolist(), tile.place.extent().tolist()
    spec = {
        "tileId": tile.id,
        "z": float(tile.z),
        "layout": {"sectionId": f"{tile.z}.0"},
        "width": width,
        "height": height,
        **dict(zip(("minX", "minY", "maxX", "maxY"), (*low, *high), strict=True)),
        "mipmapLevels": levels(tile.url),
        "transforms": {"type": "list", "specList": list(map(transform_spec, tile.place.steps))},
    }
    channels = [{"name": name, "mipmapLevels": levels(url)} for name, url in tile.channels.items()]
    return spec | ({"channels": channels} if channels else {})


def read_tile_spec(spec: Json, shared: Json) -> Tile:
    """The tile of a tile spec. Its images' URLs are as the spec has them, and may be relative."""

    def url(holder: Json) -> str:
        text = holder["mipmapLevels"]["0"]["imageUrl"]
        local = text.startswith("file:")
        return unquote(text.removeprefix("file:").removeprefix("//")) if local else text

    channels = {channel["name"]: url(channel) for channel in spec.get("channels") or ()}
    first = url(spec if spec.get("mipmapLevels") or not channels else spec["channels"][0])
    steps = tuple(read_transforms(spec.get("transforms") or {"specList": []}, shared))
    steps = steps or (Polynomial.shift(spec["layout"]["stageX"], spec["layout"]["stageY"]),)
    if spec["z"] % 1:
        raise ValueError(f"z must be a whole number, not {spec['z']}")
    place = Chain(steps, pixel_domain(spec["width"], spec["height"]))
    others = {name: other for name, other in channels.items() if other != first}
    return Tile(str(spec["tileId"]), int(spec["z"]), first, place, others)


def match_specs(matches: Rows, tiles: Sequence[Tile]) -> list[dict[str, Any]]:
    """Render's point matches, which lie after lens correction, from `matches` grouped by pair."""
    specs = []
    for rows in np.split(np.arange(len(matches["a"])), group_starts(matches["a"], matches["b"]))[
        1:
    ]:
        spec: dict[str, Any] = {"matches": {"w": matches["w"][rows].round(4).tolist()}}
        for side, end in (("p", "a"), ("q", "b")):
            tile = tiles[matches[end][rows[0]]]
            spec |= {f"{side}GroupId": f"{tile.z}.0", f"{side}Id": tile.id}
            spec["matches"][side] = tile.place.but_last(matches[side][rows]).T.round(4).tolist()
        specs.append(spec)
    return specs


def read_match_specs(specs: Sequence[Json], tiles: Sequence[Tile]) -> Iterator[Rows]:
    """A table of matches for each of Render's specs that is between two of `tiles`."""
    numbers = {tile.id: number for number, tile in enumerate(tiles)}
    for spec in specs:
        if spec["pId"] in numbers and spec["qId"] in numbers:
            w = np.array(spec["matches"]["w"], float)
            p, q = (np.array(spec["matches"][key], float).reshape(2, len(w)).T for key in "pq")
            if not all(np.isfinite(values).all() for values in (p, q, w)) or (w < 0).any():
                raise ValueError(f"a match of {spec['pId']} is not finite, or weighs under 0")
            a, b = numbers[spec["pId"]], numbers[spec["qId"]]
            p, q = tiles[a].place.but_last.inverse(p), tiles[b].place.but_last.inverse(q)
            yield {"a": np.full(len(w), a), "b": np.full(len(w), b), "p": p, "q": q, "w": w}
