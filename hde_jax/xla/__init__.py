"""Workarounds for JAX's compiler. None changes what a program computes."""
