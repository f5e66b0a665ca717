"""One D(x), three noise conventions, and three different mean times to cross."""

from matplotlib import pyplot

import fpcloak as fp

line = fp.Case(box=fp.Box(bounds=[[0, 1]]), medium=fp.Medium(diffusivity="exp(-2*x)"))
x = [n / 100 for n in range(101)]
figure, axes = pyplot.subplots(figsize=(5, 3), layout="constrained")
answer = []
for form in ("ito", "stratonovich", "anti-ito"):
    result = fp.compare(line.updated({"dynamics.form": form, "particles.count": 20_000}))
    answer.append(result.fem.mean_arrival_time)
    print(f"{form}: mean time {answer[-1]:.5f}, and the particles {result.verdict}")
    axes.plot(x, result.fem.steady_at(x), label=form)

axes.set(xlabel="x", ylabel="steady density")
axes.legend(frameon=False)
figure.savefig("conventions_1d.png", dpi=72)
