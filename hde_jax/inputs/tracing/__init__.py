"""Users' functions as computations and data, so that equal computations share a program."""
