"""The search for trade-offs between several objectives."""
