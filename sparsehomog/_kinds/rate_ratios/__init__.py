"""Events in the exposures of two arms."""
