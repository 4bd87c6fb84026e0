"""Matching the last revolutions to the map, and filtering the result."""
