"""From a decoder to its error process and error rates."""
