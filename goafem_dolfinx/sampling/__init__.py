"""Goals on weighted samples, and the measured errors of the samples, the model and the mesh."""
