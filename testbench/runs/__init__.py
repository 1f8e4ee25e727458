"""From benches to typed results, and the run folder that keeps them."""
