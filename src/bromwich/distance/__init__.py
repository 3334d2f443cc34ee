"""Structured distances to singularity, and stability radii."""
