"""What forecast hubs ask for, and other models' forecasts in their format."""
