"""Bags, captures and pose files, read as a stream of sweeps."""
