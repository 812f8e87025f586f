"""Study and model schemas, lattices, and the built-in YAML files."""
