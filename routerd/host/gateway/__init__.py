"""Checking that an uplink leads anywhere, and announcing its prefix only while it does."""
