"""Converts applications' values to the plain data that msgpack carries, and back.

`codecs` picks a `Codec` for each `payload_type`, and `untyped` converts a value that has none.
"""
