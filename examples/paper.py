"""Redraws the paper's experiments with this library.

python examples/paper.py            # all figures, into docs/figures
python examples/paper.py timing     # one, by name
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from experiments import convergence, distances, regions, timing

FIGURES = {
    "chain": convergence.chain,
    "oscillating": convergence.oscillating,
    "stokes": convergence.stokes,
    "stokes-distance": distances.stokes,
    "black-scholes": regions.black_scholes,
    "convection-diffusion": regions.convection_diffusion,
    "timing": timing.against_size,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="name", help=f"of {', '.join(FIGURES)}")
    parser.add_argument("--quick", action="store_true", help="small models and few points")
    parser.add_argument("--output", type=Path, help="the folder; docs/figures by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(FIGURES):
        parser.error(f"no figure is called {min(unknown)}; choose from {', '.join(FIGURES)}")
    if arguments.quick and arguments.output is None:
        parser.error("--quick needs --output, so that it does not replace the manual's figures")
    folder = arguments.output or Path(__file__).resolve().parent.parent / "docs" / "figures"
    folder.mkdir(parents=True, exist_ok=True)

    plt.switch_backend("agg")
    plt.rcParams.update({"font.size": 9, "axes.titlesize": 9, "legend.fontsize": 8})
    for name in arguments.names or FIGURES:
        print(f"{name}:", flush=True)
        figure = plt.figure(layout=None if arguments.quick else "constrained")
        FIGURES[name](figure, arguments.quick)
        figure.savefig(
            folder / f"{name}.png", dpi=30 if arguments.quick else 90, pil_kwargs={"optimize": True}
        )
        plt.close(figure)


if __name__ == "__main__":
    main()
