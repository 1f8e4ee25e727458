"""Loopback servers that answer as the instruments do.

They share no encoding code with the drivers or with `instruments.formats`, so that a mistake in
byte order or scale cannot cancel out.
"""
