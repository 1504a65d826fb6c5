"""Closed loops through `nlpsol`."""
