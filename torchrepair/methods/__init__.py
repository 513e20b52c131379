"""The methods that propose repairs, the step inside, and the driver that runs them."""
