"""Signal sources, analyzers, their emulators, and I/Q file formats."""
