"""Events in an exposure."""
