"""Bench files, run folders and reports."""
