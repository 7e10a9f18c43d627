"""PNG, JPEG and BMP files, and what they share with TIFF: colour and orientation."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes import images
from wiremill.volumes.importers.arrange import arranged_reads
from wiremill.volumes.importers.axes import Axes
from wiremill.volumes.importers.source import Index, Kind, Request, Source, whole_sections

# By TIFF's and Exif's number: whether rows run along y, and which axes then run backwards.
_ORIENTATIONS = {2: (0, "x"), 3: (0, "xy"), 4: (0, "y"), 5: (1, ""), 6: (1, "x"), 7: (1, "xy")}
_ORIENTATIONS[8] = (1, "y")
_EXIF_ORIENTATION = 274


def open_picture(path: Path, request: Request) -> Source:
    labels = request.kind == "labels"
    with images.decoding("it"), images.opened(path, "it") as image:
        if getattr(image, "n_frames", 1) > 1:
            raise WiremillError("it is an animation; save its frames as a TIFF stack")
        turn = image.getexif().get(_EXIF_ORIENTATION, 1) if "exif" in image.info else 1
        shape = (image.height, image.width, *images.samples(image, labels))
        dtype = np.dtype(images.dtype_of(image))

    def read(index: Index) -> np.ndarray:
        return images.read_samples(path, str(path), labels=labels).astype(dtype, copy=False)[index]

    axes = oriented(Axes(tuple("yxc"[: len(shape)])), turn)
    source = from_colour(arranged_reads(shape, dtype, read, axes, request), request.kind)
    return replace(source, slab=whole_sections(source.shape, source.dtype))


def from_colour(source: Source, kind: Kind) -> Source:
    """One value for each voxel, if the channels of `source` are the samples of a colour."""
    if len(source.shape) == 3:
        return source

    def flat(data: np.ndarray) -> np.ndarray:
        return images.flattened(np.moveaxis(data, 0, -1), "the source", kind == "labels")

    dtype = flat(np.zeros((source.shape[0], 1), source.dtype)).dtype
    return replace(
        source, shape=source.shape[1:], dtype=dtype, read=lambda at: flat(source.read(at))
    )


def oriented(axes: Axes, orientation: int) -> Axes:
    """`axes` as a viewer shows them that follows the tag for the `orientation`."""
    if orientation not in _ORIENTATIONS:
        return axes
    swap, backwards = _ORIENTATIONS[orientation]
    other = {"x": "y", "y": "x"} if swap else {}
    return replace(
        axes,
        names=tuple(other.get(name, name) for name in axes.names),
        sizes={other.get(name, name): nm for name, nm in axes.sizes.items()},
        offsets={},
        flipped=frozenset(backwards),
        from_corner=True,
    ).noting("it is turned as its orientation tag says, which some programs ignore")
