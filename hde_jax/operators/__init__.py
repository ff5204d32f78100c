"""Pure array functions that the algorithms are composed of."""
