"""Fields that evolve in time: two-slice marginals, joined by messages of restricted structure.

    x[t+1] = A x[t] + drive[t] + noise,   with any factors that each stay within one slice.

A Kalman smoother's messages are dense, and cost n³ a step. Projected onto a sparse chordal
pattern they keep every two-slice precision sparse (Cseke, Zammit-Mangion, Heskes and
Sanguinetti, 2016). Here they carry precisions only, and the means come from one iterative solve.

Read in this order: `model` (the graph, by slices), `precision` (the matrix J), `messages` and
`restricted` (one visit to a pair), `passing` (the order of visits), `means`, and `backbone`.
`probing` measures what the restriction has cost. `separable` has messages of another kind, for
fields that decay at one rate; `base` is what the two share, and `choice` picks one.
"""
