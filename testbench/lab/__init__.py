"""A real or emulated rig as an amplifier: its settings, its floor and its checks."""
