"""What a peak-reduction scheme buys on a power amplifier."""
