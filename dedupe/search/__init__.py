"""Finds the stored rows that are within alpha of a row."""
