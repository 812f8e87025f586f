"""The methods of forecasting."""
