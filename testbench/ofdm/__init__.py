"""The mathematics of UW-OFDM: no roles, measurements or files."""
