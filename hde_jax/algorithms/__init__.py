"""One file per algorithm: a recipe of operators behind init, ask and tell."""
