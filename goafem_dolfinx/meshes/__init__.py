"""The physical domain: initial meshes, the forest of their bisections, and refinement."""
