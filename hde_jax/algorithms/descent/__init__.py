"""The local descent behind the default algorithm and `polish=True`."""
