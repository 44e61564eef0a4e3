"""A variational step for mixtures, hidden Markov chains and products, around any backbone.

The posterior is taken to factorise between labels and parameters, and between the sides of a
product. Each part is then the exponential of the expected log density under the others (Winn and
Bishop, 2005), which raises a lower bound on the evidence. Labels are summed out exactly, along
chains too. What the data say of a parameter is pooled in one message, so no site is kept for each.

`channels` hold the messages, `terms` compute them, `ascent` iterates, `starts` breaks the symmetry,
and `doubts` measures what the factorisation has cost.
"""
