"""The mixed model, in which each study's theta is drawn from Normal(mean, tau2).

The likelihood is each study's own law (Stijnen, Hamza and Özdemir 2010). From the
bottom up: `quadrature` integrates one study's theta out, `likelihood` adds the studies
up, `maximum` finds the estimate, `surface` tabulates the likelihood around it, and
`intervals` reads that table. `fit` holds them together, and `predictive` judges each
study by the others.
"""
