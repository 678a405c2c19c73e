"""The basis for any real coordinates, which needs no solved conditions."""
