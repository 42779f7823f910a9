"""Gradients by the backward pass, on fixed lists of states.

Let p(s) be the law given the readings so far, and m(s) the likelihood of those to come, scaled to m·p = 1.
If the rate of the jump from x to y changes by δ(s), the log-likelihood changes by ∫ δ p(x) (m(y) - m(x)) ds.
For a factor on a rate, that is the expected number of firings less the expected integral of the propensity,
both given the data. One pass gives this for all channels, and the chain rule does the rest.
"""
