"""What a run and a question verify, and what they tell the user."""
