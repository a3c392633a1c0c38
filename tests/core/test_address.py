import pytest
from hypothesis import given, strategies

from walkinghead import Address


@given(
    strategies.ip_addresses().map(str) | strategies.just("a-b.example"),
    strategies.integers(0, 65535),
)
def test_str_parses_back(host, port):
    assert Address.parse(str(Address(host, port))) == Address(host, port)


@pytest.mark.parametrize(
    "text", ["", "host", ":1", "host:", "host:65536", "::1:80", "a b:1", "h:-1"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"address|port"):
        Address.parse(text)
