"""Linear SPICE netlists, as ngspice reads them."""
