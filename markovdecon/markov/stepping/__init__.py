"""One step of any description in machine code: sampled, or integrated against piecewise polynomials."""
