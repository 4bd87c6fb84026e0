"""Synthetic drives with known truth. No geometry here is shared with the mapper."""
