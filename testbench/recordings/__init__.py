"""From a raw record and what was sent, to aligned samples and findings."""
