"""The transfer function at many points."""
