"""Running batches, keeping their moments, and storing them."""
