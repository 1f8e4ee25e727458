"""Measurements of a bench or of plain samples."""
