"""What every other folder uses: errors, messages, tables, and running calls side by side."""
