import pytest

from walkinghead import Address
from walkinghead._runtime.sockets import address_to_advertise

WILDCARD = Address("0.0.0.0", 7001)


async def test_a_wildcard_stands_for_the_interface_that_leads_to_the_peers():
    peers = [Address("127.0.0.1", 1)]
    assert await address_to_advertise(WILDCARD, None, peers) == Address("127.0.0.1", 7001)


async def test_a_given_address_takes_our_port_if_it_has_none_and_is_never_a_wildcard():
    assert await address_to_advertise(WILDCARD, Address("name", 0), []) == Address("name", 7001)
    with pytest.raises(ValueError, match="wildcard"):
        await address_to_advertise(WILDCARD, Address("::", 1), [])
