"""The seeded simulator, which runs the bare machines, and a simulation of each protocol."""
