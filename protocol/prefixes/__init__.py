"""Which router announces which prefix."""
