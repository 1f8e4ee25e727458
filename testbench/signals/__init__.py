"""Signal maths: no roles, measurements or files."""
