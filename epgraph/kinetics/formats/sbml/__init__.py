"""SBML core, levels 1 to 3."""
