"""Events among subjects."""
