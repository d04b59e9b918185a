"""The public estimators: Python loops that ask samplers for batches and decide what comes next."""
