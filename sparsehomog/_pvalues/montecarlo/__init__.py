"""Random tables under the null hypothesis, and the p-values that they give."""
