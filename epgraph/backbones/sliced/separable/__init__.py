"""Fields whose prior is a product of one part in time and one in space.

    x[t+1] = ρ[t] x[t] + noise of covariance q[t] Σ,    x[0] of covariance k[0] Σ,    Σ⁻¹ sparse.

A Matérn field that decays in time is of this kind. A message is the slice's own prior times a
precision as sparse as the sites', so nothing larger than one slice is ever factorised.

Read in this order: `prior`, `model` (how a graph is recognised), `messages` (the variances),
`time_modes` and `solver` (the means), and `backbone`. `time_average` adds a field that lasts, and
`score` gives the gradient of the evidence.
"""
