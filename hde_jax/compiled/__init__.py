"""The compiled loop, and how runs are laid out over vectors, threads and devices."""
