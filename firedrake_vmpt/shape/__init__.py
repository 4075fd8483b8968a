"""Moving meshes: their quality, their elasticity, and the shape derivative on them."""
