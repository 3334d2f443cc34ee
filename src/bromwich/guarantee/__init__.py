"""Every number that an accepted result rests on, each with its derivation or its measurement.

A number elsewhere in the package tunes speed or memory, or aims an attempt that is then judged.
A few that only one native kernel uses, such as its allowance for rounding, stand with it in csrc/.
"""
