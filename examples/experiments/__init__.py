"""The paper's experiments. Each draws on an empty figure, and prints the numbers behind it."""


def panels(figure, rows, columns):
    """A grid of axes, each of the same size in every figure."""
    figure.set_size_inches(3.7 * columns, 3.1 * rows)
    return figure.subplots(rows, columns).ravel()


def legend_below(ax):
    ax.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
