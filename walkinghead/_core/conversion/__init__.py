"""Converts applications' values to the plain data that msgpack carries, and back.

`converter` sets up cattrs for a `payload_type`, with the hooks in `leaves`, `containers`,
`records`, `models` and `unions`. `untyped` converts a value by its own class.

No hook has to be sure that a value will arrive unchanged. A sender with a type reads its message
back as a receiver would, and `comparison` refuses the message if the copy differs.
"""
