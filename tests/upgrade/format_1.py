"""Writes a saved file of format 1 to standard output, with one record of every sort.

It follows docs/saving.md and shares no code with the product. Files like this one exist, so it must
never change. With --stream it writes only what is inside the parts, as a seed for the fuzzer.
"""

import ctypes
import struct
import sys

FREE, BLOCK, CLONE, QUEUE, PLACEHOLDER, NULL, BOOL, INT, DOUBLE, HANDLE = range(10)
STRING, BYTES, ARRAY, OBJECT, BIG_INT = range(10, 15)
NAMED, CLONED, FILLED = 0x10, 0x20, 0x40
NOBODY = 65534
PART_BYTES = 100  # far below the limit, so that records straddle parts


def numbers(*values: int) -> bytes:
    out = bytearray()
    for value in values:
        while value >= 0x80:
            out.append(value & 0x7F | 0x80)
            value >>= 7
        out.append(value)
    return bytes(out)


def text(content: bytes) -> bytes:
    return numbers(len(content)) + content


def children(*slots: int) -> bytes:
    return struct.pack(f"<{len(slots)}I", *slots)


def stream() -> bytes:
    summary = [
        text(b"1.1.0") + numbers(0x1122334455667789, 1_800_000_000_000),
        numbers(2, 3, 5, 4, 9),  # id 3 has floor 5; id 4, which is idle, has floor 9
        numbers(2),
    ]
    store = [
        text(b"store") + numbers(0, NOBODY, NOBODY, 0o666, 1 << 20, 1000),
        numbers(10, 3),  # ten slots, in segment 3
        numbers(2) + text(b"note") + text(b"hd_queue"),
        numbers(BLOCK | NAMED | CLONED, 0, 1, 6) + text(b"kept"),
        numbers(FREE, 2),
        numbers(CLONE | CLONED, 1, 1, 0),
        numbers(QUEUE | NAMED, 0, 2),
        numbers(BLOCK, 0, 0, 4) + text(b"second"),
        numbers(BLOCK, 0, 0, 4) + text(b"first, cut short"),
        numbers(BLOCK, 0, 0, 4) + text(b"poison"),
        numbers(BLOCK, 0, 0, 4) + text(b"x" * 9000),
        numbers(FREE, 0),
        numbers(FREE, 1),
        numbers(0x2 | 0x4, 1, 3, 30, 28, 4),  # unbounded and ended, with a capacity of 1
        numbers(2, 1) + numbers(5, 5, 2) + numbers(4, 6, 0) + numbers(6),
        numbers(2) + text(b"note") + numbers(0, NOBODY) + text(b"jobs") + numbers(3, NOBODY),
    ]
    config = [
        text(b"config") + numbers(0x1 | 0x2 | 0x8 | 0x10, NOBODY, NOBODY, 0o644, 1 << 20, 1000),
        numbers(18, 7) + numbers(0),
        numbers(OBJECT, 0, 2) + children(5, 6, 7, 8),
        numbers(STRING, 0) + text(b"list"),
        numbers(ARRAY, 3, 7) + children(1, 2, 3, 9, 10, 11, 12),
        numbers(STRING, 0) + text("größe".encode()),
        numbers(BIG_INT, 0, 21) + struct.pack("<d", 1e20) + b"100000000000000000001",
        numbers(INT, 0) + struct.pack("<q", -7),
        numbers(DOUBLE, 0) + struct.pack("<d", 2.5),
        numbers(BOOL | FILLED, 0, 1),
        numbers(NULL | FILLED, 0),
        numbers(ARRAY, 0, 4) + children(13, 14, 15, 16),
        numbers(BYTES, 0) + text(b"\0\xff"),
        numbers(HANDLE, 0) + struct.pack("<Q", 0x0000000500030000),
        numbers(PLACEHOLDER, 0),
        numbers(FREE, 4),
        numbers(2) + text(b"config") + numbers(4, NOBODY) + text(b"cycle") + numbers(13, NOBODY),
    ]
    return b"".join(summary + store + config)


def checksum(content: bytes, seed: int) -> int:
    function = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
    function.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64
    function.restype = ctypes.c_uint64
    return int(function(content, len(content), seed))


def whole_file(content: bytes) -> bytes:
    pieces = [content[at:][:PART_BYTES] for at in range(0, len(content), PART_BYTES)] + [b""]
    parts = [struct.pack("<I", len(piece)) + piece for piece in pieces]
    out, last = b"", 0
    for part in [b"\x89handled\r\n\x1a\n" + struct.pack("<I", 1), *parts]:
        last = checksum(part, last)
        out += part + struct.pack("<Q", last)
    return out


if __name__ == "__main__":
    sys.stdout.buffer.write(stream() if "--stream" in sys.argv else whole_file(stream()))
