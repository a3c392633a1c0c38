"""Who a peer is: a lasting id and an incarnation, never an address.

The id lives in the data folder. The incarnation is new at each start, and owns message numbers.
Together, as `id.incarnation`, they are a peer's *name*.
"""

from random import Random


def random_token(rng: Random, digits: int = 12) -> str:
    return f"{rng.getrandbits(4 * digits):0{digits}x}"


def name_of(member: str, incarnation: str) -> str:
    return f"{member}.{incarnation}"


def id_of(name: str) -> str:
    return name.partition(".")[0]
