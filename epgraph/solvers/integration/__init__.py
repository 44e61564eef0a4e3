"""Integrating over a few parameters θ, with a solver's evidence for all else as their likelihood.

    p(θ | y) ∝ p(θ) Z(θ),    p(x | y) ≈ Σₖ wₖ q(x | y, θₖ).

This is the scheme of INLA (Rue, Martino and Chopin, 2009), for any graph and with EP inside.
"""
