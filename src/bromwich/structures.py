"""The kinds of perturbation that `structured_distance` and `stability_radius` search."""

from bromwich.distance.structures import Affine, Path, Pattern, Toeplitz

__all__ = ["Affine", "Path", "Pattern", "Toeplitz"]
