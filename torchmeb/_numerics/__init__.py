"""Dtypes, norms, tensor helpers and memory: what every other part stands on."""
