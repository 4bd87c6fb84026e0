"""Whole jobs, shared by the command line, the nodes and the Python API."""
