"""A chart as plain data, and drawing it as SVG or with Matplotlib."""
