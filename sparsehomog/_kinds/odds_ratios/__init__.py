"""Events among the subjects of two arms."""
