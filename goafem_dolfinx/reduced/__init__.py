"""Plain solves on one mesh, and the equation projected on a basis of their solutions."""
