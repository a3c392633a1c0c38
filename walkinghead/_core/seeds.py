"""The addresses that a `join` list stands for."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from .address import Address

Seeds: TypeAlias = Mapping[Address, tuple[Address, ...]]
"""For each listed address, those to dial: itself, or all of a host name's if it has several."""


def as_listed(addresses: Iterable[Address]) -> Seeds:
    """The seeds before any name has been looked up."""
    return {address: (address,) for address in addresses}


def addresses_of(seeds: Seeds) -> tuple[Address, ...]:
    return tuple(dict.fromkeys(address for each in seeds.values() for address in each))
