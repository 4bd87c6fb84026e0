"""From ground points to perspectives, and from perspectives to a tile."""
