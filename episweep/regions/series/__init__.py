"""From a region's reports to one series by day."""
