"""The primal and the dual Galerkin system in PETSc: blocks, preconditioners and solves."""
