import warnings

import numpy as np
import pytest

from safe_acrobot.scripts import plots


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("costs", [0, 2, 4])
@pytest.mark.parametrize(
    ("methods", "label"), [(1, "a"), (8, "a"), (8, "step_size=0.0001, " * 5), (8, "W" * 200), (2, "制約")]
)
@pytest.mark.slow
def test_the_legend_is_whole_and_clear_of_the_panels(methods, label, costs, tmp_path, monkeypatch):
    steps = np.arange(1.0, 20)
    seed = {"steps": steps, "return": steps}
    for cost in range(costs):
        seed |= {f"cost/{cost}": steps, f"limit/{cost}": steps}
    figures = []
    save = plots.save
    monkeypatch.setattr(plots, "save", lambda figure, *rest: (figures.append(figure), save(figure, *rest)))

    plots.draw([plots.Curves(f"{label}{i}", [seed] * 2) for i in range(methods)], tmp_path / "a.png", dpi=100)

    (figure,) = figures
    (legend,) = figure.legends
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        box = legend.get_window_extent()
    assert len(legend.texts) == methods + bool(costs)
    assert box.x0 >= 0 and box.y0 >= 0 and box.x1 <= figure.bbox.x1
    for axes in figure.axes:
        assert axes.get_tightbbox().y0 >= box.y1
        assert axes.get_window_extent().height > 2 * figure.dpi
