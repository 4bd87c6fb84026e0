"""Mounts, clock and poses, corrected from the drive itself. `refine.refine` is the way in."""
