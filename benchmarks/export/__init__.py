"""Exports, built and run as their users would."""
