"""Everything a router decides. No sockets, no clock, no global randomness."""
