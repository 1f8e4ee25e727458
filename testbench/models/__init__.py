"""Behavioural models of amplifiers, and their fitting to input and output records."""
