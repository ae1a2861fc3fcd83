"""The mixed model with moderators: each study's theta is Normal(x'beta, tau2).

It rests on the integrals of `mixed`. From the bottom up: `separation` finds the studies
that infinite coefficients fit perfectly, `likelihood` adds up the others, `maximum`
finds the estimate, and `fit` tests combinations of the coefficients and inverts those
tests. `moderated` fits it to a user's moderators.
"""
