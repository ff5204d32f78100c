"""Comparing algorithms: running, statistics, tables, and the experiments of the paper."""
