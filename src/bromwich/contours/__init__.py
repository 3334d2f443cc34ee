"""Conformal maps, their placement, and quadrature rules."""
