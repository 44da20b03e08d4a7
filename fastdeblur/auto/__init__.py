"""The choices made from the data: noise model, weight and prior. Private."""
