"""What every solver shares: inputs, tracing, the driver and the result."""
