"""Read back what a plot has drawn."""

import io


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure.axes[0]


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_data()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
