"""Local potentials: from formulas, from ions, and from the electrons themselves."""
