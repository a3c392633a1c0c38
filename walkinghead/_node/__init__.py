"""The node: one port and one link to each peer, shared by any number of components."""
