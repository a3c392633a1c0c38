"""Chord."""
