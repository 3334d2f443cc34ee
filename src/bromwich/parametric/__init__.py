"""Families of systems: safe regions, common contours, sweeps and reduced models."""
