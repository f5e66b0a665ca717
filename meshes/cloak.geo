// The paper's box and cloak. Make the sample with:  gmsh -2 cloak.geo
// The core is meshed, so this serves regularised cloaks; a singular one ignores that region.
L = 1; R1 = 0.25; R2 = 0.35;
far = 0.2; near = 0.07;  // cell sizes at the walls and on the cloak

Point(1) = {-L/2, -L/2, 0, far}; Point(2) = {L/2, -L/2, 0, far};
Point(3) = {L/2, L/2, 0, far};   Point(4) = {-L/2, L/2, 0, far};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Curve Loop(1) = {1, 2, -3, -4};

Point(5) = {0, 0, 0, near};
radii[] = {R2, R1};
For ring In {0:1}
  first = 10 * (ring + 1);
  For k In {0:3}
    Point(first + k) = {radii[ring] * Cos(k * Pi/2), radii[ring] * Sin(k * Pi/2), 0, near};
  EndFor
  For k In {0:3}
    Circle(first + k) = {first + k, 5, first + (k + 1) % 4};
  EndFor
  Curve Loop(ring + 2) = {first:first + 3};
EndFor

Plane Surface(1) = {1, 2};
Plane Surface(2) = {2, 3};
Plane Surface(3) = {3};
Periodic Curve{2} = {4} Translate{L, 0, 0};

Physical Surface("outside") = {1};
Physical Surface("cloak") = {2};
Physical Surface("core") = {3};
Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
