import numpy as np

from kktcov.results.report.panels import draw_band, draw_line, label, panel_grid


def test_thinning_a_long_curve_and_band_keeps_every_spike():
    x = np.arange(100_003.0)
    y = np.zeros(len(x))
    y[[12_345, 77_777, 100_001]] = 5, -3, 2
    _, (axes,) = panel_grid(1)
    draw_line(axes, x, y)
    draw_band(axes, x, y - 1, y + 1, "C0")
    points = axes.lines[0].get_xydata()
    assert len(points) < 2100
    assert points[points[:, 1] != 0].tolist() == [[12_345, 5], [77_777, -3], [100_001, 2]]
    outline = axes.collections[0].get_paths()[0].vertices
    assert set(outline[:, 1]) == {-4, -1, 1, 3, 6}
    assert np.ptp(outline[:, 0]) == x[-1]


def test_a_long_label_keeps_both_ends():
    assert label("a very long name, run 17", 12) == "a very…un 17"
