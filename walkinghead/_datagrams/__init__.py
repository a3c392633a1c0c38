"""Reliable, ordered links made from datagrams. All of it is pure machines."""
