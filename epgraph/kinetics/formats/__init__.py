"""Networks as plain text and as SBML."""
