"""The paper's figures, and a test of each of its claims."""
