"""Waveform files for signal generators, and the companions that describe them."""
