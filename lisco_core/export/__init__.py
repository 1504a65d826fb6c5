"""Exports a solver as C: the core, with one problem's tables and its functions."""

from lisco_core.export.writing import Exported, export, export_zip

__all__ = ["Exported", "export", "export_zip"]
