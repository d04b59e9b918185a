adaptive = None
