"""Accuracy of particle belief propagation

The 5 × 5 grid and its beliefs are those published by Lienart, Teh and Doucet (2015). The trees have
8 nodes and Cauchy edges, and their reference is `MeshBP` on 500 points. A distance is the mean over
nodes of ∫ |belief − reference|, averaged over three seeds, after 20 sweeps on the grid and 6 on a
tree. The smallest distances are limited by the meshes of the references.
"""

from dataclasses import replace

import numpy as np

import epgraph as ep
from benchmarks import fields
from benchmarks.fields import MESH, WIDE
from benchmarks.harness import Figure, data_folder
from epgraph.solvers import EPBP, NBP, PBP


def distance(g, solver, reference, mesh):
    runs = (ep.infer(g, replace(solver, seed=seed)) for seed in range(3))
    return float(np.mean([fields.l1(post, reference, mesh) for post in runs]))


def run():
    grid, published = fields.published_grid(data_folder())
    gap = np.abs(fields.densities(grid, MESH) - published).max()
    yield Figure("grid: MeshBP's largest gap from the published densities", gap, at_most=1e-6)
    for what, solver, target in [
        ("EPBP, 20 particles", EPBP(20), None),
        ("EPBP, 100 particles", EPBP(100), 0.02),
        ("EPBP, 500 particles", EPBP(500), 0.01),
        ("EPBP, 500 particles, 13 components", EPBP(500, 13), 0.035),
        ("EPBP, 100 particles, maximum likelihood", EPBP(100, projection="likelihood"), 0.02),
        ("EPBP, 100 independent particles", EPBP(100, stratified=False), None),
        ("PBP, 100 particles drawn around an EP fit", PBP(100, "ep"), None),
        ("NBP, 50 components", NBP(50), None),
    ]:
        yield Figure(f"grid: {what}", distance(grid, solver, published, MESH), "L1", at_most=target)
    for name, tree in [("tree", fields.cauchy_tree()), ("tree with far modes", fields.far_modes())]:
        reference = fields.densities(tree, WIDE)
        for particles, target in [(50, None), (100, None), (200, 0.02), (400, None)]:
            error = distance(tree, EPBP(particles, sweeps=6), reference, WIDE)
            yield Figure(f"{name}: EPBP, {particles} particles", error, "L1", at_most=target)
