"""A run from start to folder: the one path under `testbench run` and `compare`."""
