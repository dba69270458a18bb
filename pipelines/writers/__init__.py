"""Writes rows, or results, as CSV, JSON Lines, Parquet or GeoJSON: each file whole, or not at all."""
