"""Road paint, found in the reflectivity."""
