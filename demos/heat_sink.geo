// A quarter of a chip under a heat sink with round pins, in metres. The cuts x = 0 and y = 0 are
// planes of symmetry. Make the mesh with: gmsh -3 heat_sink.geo
SetFactory("OpenCASCADE");
mm = 1e-3;
Box(1) = {0, 0, -0.6*mm, 5*mm, 5*mm, 0.6*mm};
Box(2) = {1*mm, 1*mm, -0.6*mm, 2*mm, 2*mm, 0.6*mm};
Box(3) = {0, 0, 0, 14*mm, 14*mm, 3*mm};
For i In {0:1}
  For j In {0:1}
    Cylinder(4 + 2*i + j) = {(3.5 + 7*i)*mm, (3.5 + 7*j)*mm, 3*mm, 0, 0, 15*mm, 1.8*mm};
  EndFor
EndFor
BooleanFragments{ Volume{:}; Delete; }{}

e = 1e-5;
Physical Volume("sink") = Volume In BoundingBox{-e, -e, -e, 1, 1, 1};
core() = Volume In BoundingBox{1*mm - e, 1*mm - e, -1, 3*mm + e, 3*mm + e, e};
die() = Volume In BoundingBox{-e, -e, -1, 5*mm + e, 5*mm + e, e};
die() -= core();
Physical Volume("core") = core();
Physical Volume("die") = die();
Physical Surface("paste") = Surface In BoundingBox{-e, -e, -e, 5*mm + e, 5*mm + e, e};

// The air reaches the pins and the top of the base, but not the pins' feet.
air() = Surface In BoundingBox{-e, -e, 3*mm - e, 1, 1, 1};
For i In {0:1}
  For j In {0:1}
    air() -= Surface In BoundingBox{7*i*mm + e, 7*j*mm + e, 3*mm - e, 7*(i + 1)*mm - e, 7*(j + 1)*mm - e, 3*mm + e};
  EndFor
EndFor
Physical Surface("air") = air();

// Second-order cells keep the pins round, with only a few of them around each.
Mesh.MeshSizeMax = 3*mm;
Mesh.MeshSizeFromCurvature = 7;
Mesh.ElementOrder = 2;
Mesh.HighOrderOptimize = 2;
Mesh.Binary = 1;
