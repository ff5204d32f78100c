"""Comparing algorithms: running them, statistics, tables and plots."""
