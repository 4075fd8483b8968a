// A plate that is held on its left edge, with a ring for a pin near its right end.
// Make the mesh with: gmsh -2 -format msh22 bracket.geo
size = 0.06;
Point(1) = {0, 0, 0, size};      Point(2) = {1.6, 0, 0, size};
Point(3) = {2, 0.4, 0, size};    Point(4) = {2, 1, 0, size};
Point(5) = {0, 1, 0, size};      Point(6) = {1.7, 0.6, 0, size};
Point(7) = {1.78, 0.6, 0, size / 2};  Point(8) = {1.62, 0.6, 0, size / 2};
Point(9) = {1.85, 0.6, 0, size / 1.5};  Point(10) = {1.55, 0.6, 0, size / 1.5};
Line(1) = {1, 2};  Line(2) = {2, 3};  Line(3) = {3, 4};  Line(4) = {4, 5};  Line(5) = {5, 1};
Circle(6) = {7, 6, 8};   Circle(7) = {8, 6, 7};
Circle(8) = {9, 6, 10};  Circle(9) = {10, 6, 9};
Curve Loop(1) = {1:5};  Curve Loop(2) = {6, 7};  Curve Loop(3) = {8, 9};
Plane Surface(1) = {1, 3};
Plane Surface(2) = {3, 2};
Physical Curve("wall", 1) = {5};
Physical Curve("pin", 2) = {6, 7};
Physical Surface("design", 3) = {1};
Physical Surface("ring", 4) = {2};
