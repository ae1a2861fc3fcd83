"""What is one study's distribution? Binomial, Poisson or noncentral hypergeometric."""
