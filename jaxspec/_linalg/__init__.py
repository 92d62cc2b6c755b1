"""Linear algebra on pytrees. It knows nothing of objectives."""
