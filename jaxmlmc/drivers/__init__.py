"""Plain Python loops that ask samplers for batches and decide what to sample next."""
