// A vertical section, 1000 m by 100 m: sand over gravel, with a clay layer that thins out.
// Make the mesh with: gmsh -2 aquifer.geo
h = 25;
Point(1) = {0, 0, 0, h};       Point(2) = {1000, 0, 0, h};
Point(3) = {1000, 40, 0, h};   Point(4) = {1000, 90, 0, h};
Point(5) = {880, 90, 0, h};    Point(6) = {820, 100, 0, h};
Point(7) = {0, 100, 0, h};     Point(8) = {0, 62, 0, h};
Point(9) = {0, 44, 0, h};      Point(10) = {650, 38, 0, h};
Point(11) = {620, 52, 0, h};

Line(1) = {1, 2};   Line(2) = {2, 3};    Line(3) = {3, 4};    Line(4) = {4, 5};
Line(5) = {5, 6};   Line(6) = {6, 7};    Line(7) = {7, 8};    Line(8) = {8, 9};
Line(9) = {9, 1};   Line(10) = {9, 10};  Line(11) = {10, 3};  Line(12) = {10, 11};
Line(13) = {11, 8};

Curve Loop(1) = {1, 2, -11, -10, 9};               Plane Surface(1) = {1};
Curve Loop(2) = {10, 12, 13, 8};                   Plane Surface(2) = {2};
Curve Loop(3) = {11, 3, 4, 5, 6, 7, -13, -12};     Plane Surface(3) = {3};

Physical Surface("gravel") = {1};
Physical Surface("clay") = {2};
Physical Surface("sand") = {3};
Physical Curve("upstream") = {7, 8, 9};
Physical Curve("river") = {4};
Physical Curve("ground") = {5, 6};
