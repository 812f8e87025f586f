"""Turning a kernel's source into machine code."""
