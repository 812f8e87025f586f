"""The first study, which `init` writes."""
