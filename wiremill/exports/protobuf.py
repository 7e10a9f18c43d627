"""The two parts of protobuf's wire format that PyChunkedGraph's messages are made of."""

from collections.abc import Iterable


def varints(numbers: Iterable[int]) -> bytes:
    """Numbers as protobuf packs them: seven bits in each byte, the lowest first."""
    data = bytearray()
    for number in numbers:
        while number > 0x7F:
            data.append(number & 0x7F | 0x80)
            number >>= 7
        data.append(number)
    return bytes(data)


def field(number: int, content: bytes) -> bytes:
    """A length-delimited field, whose `content` is bytes, a message or packed numbers."""
    return varints([number << 3 | 2, len(content)]) + content
