"""Seeded damage to files, for the tests of readers."""

import random

_PIECES = [b"\n", b",", b";", b"\t", b" ", b'"', b"#", b"-", b".", b"0", b"nan", b"1e999", b"1e-320", b"9" * 30, b"\0"]
_PIECES += [b"\xff\xfe", b"[", b"]", b"{}", b"[]", b"null", b"true", b"nm", b"=", b"1e29"]


def damaged(data: bytes, count: int, seed: int = 0):
    """Yield `count` copies of `data`, each with a few spans replaced, removed or repeated."""
    rng = random.Random(seed)
    for _ in range(count):
        copy = bytearray(data)
        for _ in range(rng.choice([1, 1, 2, 5])):
            start = rng.randrange(len(copy) + 1)
            span = slice(start, start + rng.choice([0, 1, 1, 3, 20, 400]))
            copy[span] = rng.choice([rng.choice(_PIECES), rng.choice(_PIECES), b"", copy[span] * 2, rng.randbytes(1)])
        yield bytes(copy)
