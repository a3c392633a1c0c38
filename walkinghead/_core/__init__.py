"""What every machine builds on: the contract, addresses, errors, limits and encodings."""
