"""Threefry-2x32 with 20 rounds (Salmon et al., 2011), the hash behind JAX's random numbers."""

from kfjax._compiler.ir.values import Value

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def threefry(first: Value, second: Value, a: Value, b: Value, word: int) -> Value:
    """Return one word of the hash of the counter (a, b) under the key (first, second).

    The builder makes equal instructions once, so the other word then costs nothing.
    """
    keys = first, second, first ^ second ^ _PARITY
    a, b = a + first, b + second
    for block in range(5):
        for distance in _ROTATIONS[block % 2]:
            a = a + b
            b = a ^ ((b << distance) | (b >> 32 - distance))
        a, b = a + keys[(block + 1) % 3], b + (keys[(block + 2) % 3] + (block + 1))
    return (a, b)[word]
