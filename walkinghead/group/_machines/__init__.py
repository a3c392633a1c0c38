"""A group's pure parts. `tenure.py` has the theory of operation."""
