"""Finds the point, the time and the key in users' rows, and says what is wrong with the bad ones."""
