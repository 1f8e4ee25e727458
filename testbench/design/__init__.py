"""Generator matrices that are optimised once, stored, and used at no cost at run time."""
