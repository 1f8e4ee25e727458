"""One short module for each family of instruments."""
