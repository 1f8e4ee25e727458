"""The four swappable roles of a bench, and their implementations."""
