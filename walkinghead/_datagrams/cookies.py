"""Cookies prove that a caller can be reached at its address, and cost the listener no memory.

A cookie is a keyed hash of the address and the caller's nonce, and goes on to be the link's id. The
keys are random and change every half minute, so no id of an earlier process is ever valid. A cookie
opens one link only: or a replay could open it again, and then repeat all that was said on it.
"""

import hashlib
from collections.abc import Hashable
from random import Random

KEY_LIFE = 30.0
MOST_SPENT = 100_000


class Cookies:
    def __init__(self, rng: Random, now: float) -> None:
        self._rng = rng
        self._keys: list[tuple[bytes, set[int]]] = []
        """The newest first, each with its cookies that have been spent."""
        self._changed_at = now

    def bake(self, remote: Hashable, nonce: int, now: float) -> int:
        self._change_keys(now)
        return _cookie(self._keys[0][0], remote, nonce)

    def spend(self, cookie: int, remote: Hashable, nonce: int, now: float) -> bool:
        self._change_keys(now)
        for key, spent in self._keys:
            if cookie == _cookie(key, remote, nonce) and cookie not in spent:
                spent.add(cookie)
                return True
        return False

    def _change_keys(self, now: float) -> None:
        age = now - self._changed_at
        if not self._keys or age >= KEY_LIFE or len(self._keys[0][1]) >= MOST_SPENT:
            still_valid = self._keys[: age < 2 * KEY_LIFE]
            self._keys, self._changed_at = [(self._rng.randbytes(32), set()), *still_valid], now


def _cookie(key: bytes, remote: Hashable, nonce: int) -> int:
    digest = hashlib.blake2b(repr((remote, nonce)).encode(), key=key, digest_size=8).digest()
    return int.from_bytes(digest)
