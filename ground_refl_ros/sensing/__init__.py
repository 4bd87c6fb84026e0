"""From sensor and pose messages to ground points in the world."""
