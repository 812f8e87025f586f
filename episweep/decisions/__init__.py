"""What a change would do, and which unknown matters most."""
