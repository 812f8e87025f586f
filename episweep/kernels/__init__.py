"""Models to machine code. Everything here takes and returns arrays."""
