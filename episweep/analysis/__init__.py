"""Questions to a store, and what is built on the answers."""
