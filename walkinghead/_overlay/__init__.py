"""The machines of a Chord ring and its Scribe trees. Every member forwards for both."""
