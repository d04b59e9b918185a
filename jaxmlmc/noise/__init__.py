"""From keys to normals and uniforms."""
