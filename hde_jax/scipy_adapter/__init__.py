"""The signature and conventions of `scipy.optimize.differential_evolution`, on this engine."""
