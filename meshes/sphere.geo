// The spherical cloak in a cube, with its core left out. Make the sample with:  gmsh -3 sphere.geo
SetFactory("OpenCASCADE");
L = 1; R1 = 0.25; R2 = 0.35;

Box(1) = {-L/2, -L/2, -L/2, L, L, L};
Sphere(2) = {0, 0, 0, R2};
Sphere(3) = {0, 0, 0, R1};
BooleanDifference(4) = {Volume{2}; Delete;}{Volume{3}; Delete;};
BooleanFragments{Volume{1}; Delete;}{Volume{4}; Delete;}

h = L/2; e = 1e-6;
core[] = Volume In BoundingBox{-R1-e, -R1-e, -R1-e, R1+e, R1+e, R1+e};
Delete{Volume{core[]};}
outside[] = Volume{:};
outside[] -= {4};

left[] = Surface In BoundingBox{-h-e, -h-e, -h-e, -h+e, h+e, h+e};
right[] = Surface In BoundingBox{h-e, -h-e, -h-e, h+e, h+e, h+e};
bottom[] = Surface In BoundingBox{-h-e, -h-e, -h-e, h+e, -h+e, h+e};
top[] = Surface In BoundingBox{-h-e, h-e, -h-e, h+e, h+e, h+e};
back[] = Surface In BoundingBox{-h-e, -h-e, -h-e, h+e, h+e, -h+e};
front[] = Surface In BoundingBox{-h-e, -h-e, h-e, h+e, h+e, h+e};
Periodic Surface{right[]} = {left[]} Translate{L, 0, 0};
Periodic Surface{front[]} = {back[]} Translate{0, 0, L};

Physical Volume("outside") = {outside[]};
Physical Volume("cloak") = {4};
Physical Surface("left") = {left[]};
Physical Surface("right") = {right[]};
Physical Surface("bottom") = {bottom[]};
Physical Surface("top") = {top[]};
Physical Surface("back") = {back[]};
Physical Surface("front") = {front[]};

Mesh.MeshSizeMax = 0.2;
Mesh.MeshSizeFromCurvature = 14;
