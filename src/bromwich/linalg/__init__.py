"""Solves with ``zE - A``: sparse LU, shared Krylov solves, singular triplets."""
