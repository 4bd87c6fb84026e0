"""A map as one HTML file, which opens with no network and no server."""
