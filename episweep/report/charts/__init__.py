"""The charts that pages and plots share."""
