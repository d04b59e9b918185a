"""Random numbers: keys, normals and uniforms, Sobol points, and Brownian bridges."""
