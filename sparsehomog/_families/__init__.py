"""What is one study's law? Binomial, Poisson or noncentral hypergeometric."""
