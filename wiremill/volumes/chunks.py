"""The encodings of Precomputed chunks. A chunk is (channel, z, y, x), and a `block` z, y, x."""

import math

import compressed_segmentation
import fpzip
import numpy as np

from wiremill.volumes.box import Triple, flip

ENCODINGS = ("raw", "compressed_segmentation", "fpzip")  # those that wiremill writes


def encode(chunk: np.ndarray, encoding: str, block: Triple) -> bytes:
    if encoding == "raw":
        return chunk.tobytes()
    fortran = np.ascontiguousarray(chunk).T
    if encoding == "fpzip":
        return bytes(fpzip.compress(fortran, order="F"))
    return bytes(compressed_segmentation.compress(fortran, block_size=flip(block), order="F"))


def decode(
    data: bytes, encoding: str, shape: tuple[int, ...], dtype: str, block: Triple
) -> np.ndarray:
    """The voxels of a chunk. Raises ValueError if `data` cannot be one of this `shape`."""
    if encoding not in ENCODINGS:
        return _decode_foreign(data, encoding, shape, dtype)
    if encoding == "raw":
        return np.frombuffer(data, dtype).reshape(shape)
    if encoding == "fpzip":
        try:
            return np.asarray(fpzip.decompress(data, order="F")).T.reshape(shape)
        except fpzip.FpzipError as error:
            raise ValueError(error) from None
    _check_offsets(np.frombuffer(data, "<u4"), shape, np.dtype(dtype).itemsize // 4, block)
    fortran = compressed_segmentation.decompress(
        data, shape[::-1], np.dtype(dtype).type, block_size=flip(block), order="F"
    )
    return np.asarray(fortran).T


def values(
    data: bytes, encoding: str, shape: tuple[int, ...], dtype: str, block: Triple
) -> np.ndarray:
    """The distinct values of an encoded chunk. Labels are listed without being decoded."""
    if encoding != "compressed_segmentation":
        return np.unique(decode(data, encoding, shape, dtype, block))
    _check_offsets(np.frombuffer(data, "<u4"), shape, np.dtype(dtype).itemsize // 4, block)
    return compressed_segmentation.labels(data, shape[:0:-1], np.dtype(dtype).type, flip(block))


def _decode_foreign(data: bytes, encoding: str, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """Decode what only other tools write.

    Pictures are not left to cloud-volume, which mixes up their channels and misreads 16-bit PNG.
    """
    import cloudvolume.chunks
    import imagecodecs
    import simplejpeg

    if encoding == "jxl" and shape[0] > 1:
        raise NotImplementedError("JPEG XL is read in layers of one channel only")
    try:
        if encoding == "jpeg":
            pixels = simplejpeg.decode_jpeg(data, "RGB" if shape[0] > 1 else "GRAY")
        elif encoding == "png":
            pixels = imagecodecs.png_decode(data)
        else:
            return cloudvolume.chunks.decode(data, encoding, shape[::-1], dtype).T.reshape(shape)
    except (ImportError, NotImplementedError, MemoryError):
        raise
    except Exception as error:  # each codec has its own types
        raise ValueError(error) from None
    return np.moveaxis(pixels.reshape(*shape[1:], shape[0]), -1, 0)


def _check_offsets(words: np.ndarray, shape: tuple[int, ...], id_words: int, block: Triple) -> None:
    """The decoder follows a chunk's offsets blindly, and a cut file would crash it or give junk."""
    blocks = math.prod(-(-n // side) for n, side in zip(shape[1:], block, strict=True))
    _require(len(words) >= shape[0])
    for channel in (words[start:] for start in words[: shape[0]]):
        _require(len(channel) >= 2 * blocks)
        first, values = channel[: 2 * blocks].astype(np.int64).reshape(-1, 2).T
        table, bits = first & 0xFFFFFF, first >> 24
        length = -(-bits * math.prod(block) // 32)
        _require(set(np.flatnonzero(np.bincount(bits))) <= {0, 1, 2, 4, 8, 16, 32})
        _require((np.maximum(values + length, table + id_words) <= len(channel)).all())
        # A table's length is not stored, so look at the indices of those near the end.
        for at in np.flatnonzero(table + (id_words << bits) > len(channel)):
            packed = channel[values[at] :][: length[at], None]
            highest = (packed >> np.arange(0, 32, bits[at]) & (1 << bits[at]) - 1).max()
            _require(table[at] + id_words * (highest + 1) <= len(channel))


def _require(condition: bool | np.bool_) -> None:
    if not condition:
        raise ValueError("its offsets point past its end")
