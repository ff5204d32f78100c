"""Everything around an algorithm: the problem, the loop, batching, stopping and saving."""
