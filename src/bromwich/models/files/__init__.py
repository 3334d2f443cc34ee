"""Models from MATLAB, NumPy and Matrix Market files."""
