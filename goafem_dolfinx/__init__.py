"""Goal-oriented adaptive multilevel stochastic Galerkin FEM on FEniCSx."""
