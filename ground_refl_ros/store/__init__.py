"""The map folder."""
