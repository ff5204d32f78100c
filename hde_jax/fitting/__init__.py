"""Global least squares: a search, Levenberg-Marquardt descents, and error bars."""
