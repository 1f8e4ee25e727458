"""The bench file, and the objects that it describes."""
