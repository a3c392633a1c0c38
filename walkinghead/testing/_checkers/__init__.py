"""Each judges one protocol by a history, and never by a machine's insides."""
