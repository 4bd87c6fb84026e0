"""From a map and the ways driven on it to what a planner needs: kerbs, lines, crossings, stop lines and lanes."""
