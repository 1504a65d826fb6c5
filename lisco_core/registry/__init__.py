"""Versions, aliases and bundles. Imports nothing, so that loading a bundle needs no database library."""
