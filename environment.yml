# DOLFINx from conda-forge, its developers' own route. A test keeps this in step with
# pyproject.toml.
name: fpcloak
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - pip
  - c-compiler
  - mpich
  - petsc=*=real*
  - petsc4py
  - fenics-dolfinx>=0.11,<0.12
  - filelock>=3.16
  - python-gmsh>=4.13
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - mpi4py>=4.1
  - mrcfile>=1.5.3
  - numba>=0.61.2,<0.69
  - numpy>=2.2
  - openpyxl>=3.1
  - pillow>=10.4
  - pyvista>=0.45
  - scipy>=1.14
  - shapely>=2.1
  - threadpoolctl>=3.5
  - tifffile>=2024.6.18
  - tomli-w>=1.0
  - tqdm>=4.66
  - h5py
  - hypothesis
  - mypy
  - nibabel
  - pytest
  - pytest-xdist
  - pyyaml
  - ruff
  - xarray
  - pip:
      # conda-forge's builds of it and of DOLFINx can ask for different versions of c-blosc2.
      - imagecodecs>=2024.6.1
      # conda-forge's build of it asks for nptyping, which holds NumPy below 2.
      - pynrrd>=1.1.1
