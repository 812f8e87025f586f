"""All that opens a store of an earlier release."""
