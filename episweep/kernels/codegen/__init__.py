"""Writing a kernel's source: its loops over blocks, days and steps."""
