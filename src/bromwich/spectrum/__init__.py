"""Where the eigenvalues are: enclosure, resolvent norm, index, Wong sequences."""
