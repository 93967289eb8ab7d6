"""Mesh files: gmsh, XDMF, VTU and Medit."""
