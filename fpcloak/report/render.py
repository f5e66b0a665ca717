"""A script that draws a field with PyVista, off-screen:  render.py SCENE.npz IMAGES.npy"""

import sys

import numpy as np

_PIXELS = 700


def main(scene_path: str, images_path: str) -> None:
    import pyvista

    scene = np.load(scene_path)
    points, (width, height) = scene["points"], scene["sides"][:2]
    flat = points.shape[1] == 2
    kind = pyvista.CellType.TRIANGLE if flat else pyvista.CellType.TETRA
    grid = pyvista.UnstructuredGrid(
        {kind: scene["cells"]}, np.pad(points, ((0, 0), (0, int(flat))))
    )
    window = [max(round(_PIXELS * side / max(width, height)), 8) for side in (width, height)]
    plotter = pyvista.Plotter(off_screen=True, window_size=window)
    images = []
    for values in scene["values"]:
        grid["P"] = values
        # Just off the plane, because whole faces of the mesh may lie in it.
        shown = grid.copy() if flat else grid.slice("z", (0, 0, float(scene["plane"]) + 1e-6))
        plotter.add_mesh(
            shown,
            name="density",
            scalars="P",
            cmap=str(scene["colour_map"]),
            clim=(0, float(scene["top"])),
            lighting=False,
            show_scalar_bar=False,
        )
        plotter.enable_parallel_projection()
        plotter.view_xy()
        plotter.camera.parallel_scale = height / 2
        plotter.render()
        images.append(plotter.screenshot())
    if np.ptp(images) == 0:
        raise SystemExit("OpenGL drew nothing")
    np.save(images_path, images)


if __name__ == "__main__":
    main(*sys.argv[1:])
