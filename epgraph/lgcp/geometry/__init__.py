"""Windows, and the grids and meshes that cover them."""
